# The distance to the true velocity, in voxels.

supervised: 1.0
