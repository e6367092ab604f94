# The voxelmorph package's U-Net with the paper's settings.

name: voxelmorph
encoder: null  # channels on the way down; null for [16,32,32,32]
decoder: null  # channels on the way up; null for [32,32,32,16]
