# The overlap of the labels in a list of pairs, to combine: loss=[ncc,dice].
# At a weight of 1, that preset's smoothness held back a heart's contraction.

dice: 10.0
