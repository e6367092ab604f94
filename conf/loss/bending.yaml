# A penalty on the velocity's curvature, to combine: loss=[ncc,bending].

bending: 1.0
