# Inverse consistency, to combine: loss=[mse,inverse].

inverse: 0.01
