# @package _global_
# The recipe of the default 2D weights.

defaults:
  - override /model: series

data:
  ndim: 2
  shape: [136, 136]
  batch_size: 4
  reuse: 8
  cache_mb: 2048
  workers: 0
optimizer:
  name: muon
  lr: 0.002
  schedule: linear
  warmup: 0.01
trainer:
  max_steps: 22000
  checkpoint_every: 500
validation:
  every: 2000
  batches: 16
  reconstructions: 0
  monitor: last
