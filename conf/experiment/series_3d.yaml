# @package _global_
# The recipe of the default 3D weights.

defaults:
  - override /model: series

model:
  widths: [32, 48, 64]
data:
  ndim: 3
  shape: [32, 60, 60]
  batch_size: 2
  reuse: 8
  cache_mb: 3072
  workers: 0
optimizer:
  name: muon
  lr: 0.002
  schedule: linear
  warmup: 0.01
trainer:
  max_steps: 52000
  checkpoint_every: 500
validation:
  every: 2000
  batches: 16
  reconstructions: 0
  monitor: last
