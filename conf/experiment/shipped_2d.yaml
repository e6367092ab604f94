# @package _global_
# The recipe of the 2D weights that ship as `pairwise`.

defaults:
  - override /model: pairwise

data:
  ndim: 2
  shape: [128, 128]
  batch_size: 6
  reuse: 6
  cache_mb: 512
  workers: 0
optimizer:
  lr: 0.005
  schedule: linear
  warmup: 0.01
trainer:
  max_steps: 5000
validation:
  every: 500
  batches: 16
  reconstructions: 0
  monitor: field_error
