# The network that weights= or a resumed run holds; else series, which reconstructions use.

name: default
widths: null  # the U-Net's channels at each level; null for the network's own
schedule: null  # the passes, as for that network; null for its own
