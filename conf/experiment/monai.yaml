# @package _global_
# The recipe of the weights that ship as `monai`.

defaults:
  - override /model: monai

data:
  ndim: 2
  shape: [96, 96]
  batch_size: 4
  workers: 0
optimizer:
  lr: 0.002
  schedule: linear
  warmup: 0.02
trainer:
  max_steps: 16000
  precision: bf16-mixed
  checkpoint_every: 1000
validation:
  every: 2000
  batches: 32
  reconstructions: 0
  monitor: field_error
