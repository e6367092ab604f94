# One GPU, in mixed precision.

accelerator: gpu
precision: bf16-mixed
