# Simulate the Derenzo experiment of Öktem et al., reconstruct it and compare with the truth.
#
#   learned-motion demo

out: null  # the result folder; by default the first free of outputs/demo, outputs/demo-2, ...
size: null  # pixels across the image; by default the paper's 192
seed: 0  # draws the motion and the noise
overwrite: false  # replace an earlier result in out, or else in outputs/demo
