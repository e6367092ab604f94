# the network proposes the motion
kind: learned
refine: true  # improve the network's field by optimisation
weights: null  # a weights file; by default the shipped one for 2D or 3D
check: true  # take a gate as still where its motion does not explain unseen counts
