# MONAI's VoxelMorph U-Net.

name: monai
channels: null  # down and up for each level; null for [16,32,32,32,32,32]
final_channels: null  # at full resolution; null for [32,16,16]
