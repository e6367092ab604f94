# @package _global_
# The recipe of the 3D weights that ship as `pairwise`.

defaults:
  - override /model: pairwise

data:
  ndim: 3
  shape: [36, 48, 48]
  batch_size: 2
  reuse: 6
  cache_mb: 1024
  workers: 0
optimizer:
  lr: 0.005
  schedule: linear
  warmup: 0.01
trainer:
  max_steps: 8000
validation:
  every: 500
  batches: 16
  reconstructions: 0
  monitor: field_error
