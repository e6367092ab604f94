# Two processes under DDP, on GPUs if there are any; trainer.devices= for more.

devices: 2
