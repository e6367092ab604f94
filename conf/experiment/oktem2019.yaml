# @package _global_
# The recipe of Öktem, Pouchol and Verdier: voxelmorph, unsupervised, on clean pairs.

defaults:
  - override /model: voxelmorph
  - override /loss: dalca

data:
  clean: true
  batch_size: 1
optimizer:
  lr: 0.0001
  weight_decay: 0.0
  warmup: 0.0
  schedule: constant
  clip: 0.0
trainer:
  max_steps: 150000
  checkpoint_every: 1000
validation:
  every: 2000
  batches: 32
