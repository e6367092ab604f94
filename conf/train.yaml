# Train a registration network, or fine-tune one, and write OUT/weights.safetensors for
# `reconstruct motion.weights=`. With --multirun, comma-separated values make a sweep, which
# hydra/launcher=submitit_slurm sends to a cluster.

defaults:
  - _self_
  - model: default
  - loss: supervised
  - data: generator
  - trainer: default
  - logger: csv
  - experiment: null

out: ???  # the run's folder
seed: 0  # repeats a run
weights: null  # fine-tune from this file, or from "shipped"
resume: false  # go on from OUT/checkpoint.ckpt, if there is one
overwrite: false  # replace a run in OUT
log_images: null  # send image panels to the loggers; by default only generated images

loss:
  supervised: 0.0  # weight of the distance to the true velocity
  mse: 0.0  # weight of the squared difference after warping
  ncc: 0.0  # weight of the local correlation after warping
  dalca: 0.0  # weight of the probabilistic loss of Dalca et al.
  diffusion: 0.0  # weight of the velocity's squared gradient
  bending: 0.0  # weight of the velocity's squared curvature
  inverse: 0.0  # weight of the error after going there and back
  earlier_passes: 0.1  # supervision of each earlier pass, relative to the last
  ncc_window: 9  # voxels
  dalca_sigma: 0.02  # image noise, with images scaled to about 0 to 1
  dalca_lambda: 10.0  # precision of the prior on the velocity

data:
  source: generator  # set by data=
  ndim: null  # 2 or 3; by default that of data.shape, the weights or the images, else 2
  shape: null  # of a pair or patch; by default [112,112] or [32,48,48]
  batch_size: null  # pairs per step and process; by default 8 in 2D and 2 in 3D
  clean: false  # leave out the generator's noise and streaks
  reuse: 4  # times that each pair is used, flipped anew, at distant steps
  cache_mb: 256  # memory for pairs that await their next use
  workers: 1  # processes that make pairs; the run does not depend on their number
  folder: null  # with data=folder: NIfTI images or series, a file or subfolder per subject
  pairs: synthetic  # with data=folder: synthetic (known motion) or frames (of a series)
  held_out: 0.2  # with data=folder: the share of subjects kept for validation

optimizer:
  lr: 0.004  # AdamW's peak learning rate
  weight_decay: 0.01  # AdamW's decay of the weights
  warmup: 0.03  # the share of the run over which the rate rises
  schedule: cosine  # then cosine or linear down to zero, or constant
  clip: 1.0  # largest gradient norm; 0 for any

trainer:
  max_steps: 2000  # the length of the run
  max_seconds: null  # also end after this much training time; the schedule follows
  accelerator: auto  # auto, cpu, gpu or mps
  devices: 1  # processes per node, under DDP
  num_nodes: 1  # machines
  precision: 32-true  # or bf16-mixed, 16-mixed
  log_every: 20  # steps
  checkpoint_every: 100  # steps

validation:
  every: 250  # steps; also at the end
  batches: 4  # of held-out pairs
  reconstructions: 2  # small simulated studies for the share of the gain
  monitor: score  # chooses the weights: score, field_error, gain_share, mismatch or last
