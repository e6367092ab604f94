# Weights & Biases: online with a login, else offline in OUT/wandb.

wandb:
  project: learned-motion
  entity: null  # your team
  name: null  # by default the name of OUT
  group: null  # by default, in a sweep, the name of its folder
  mode: auto  # or offline, even with a login
