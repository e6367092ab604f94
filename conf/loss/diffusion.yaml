# A penalty on the velocity's gradient, to combine: loss=[supervised,diffusion].

diffusion: 1.0
