# A small U-Net that steers a coarse-to-fine registration of two images.

name: pairwise
widths: null  # the U-Net's channels at each level; null for the network's own
schedule: null  # [voxels per pixel, voxels per cell] for each pass; null for the network's own
