# The paper's unsupervised loss: squared error and a diffusion penalty.

mse: 1.0
diffusion: 0.05
