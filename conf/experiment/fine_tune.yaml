# @package _global_
# A short, gentle run from the shipped weights; add data=folder data.folder=DIR.

weights: shipped
optimizer:
  lr: 0.0005
trainer:
  max_steps: 500
validation:
  every: 100
