# Local correlation and a diffusion penalty, for images whose contrast differs.

ncc: 1.0
diffusion: 1.0
