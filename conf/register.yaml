# Move one image onto another, or align the frames of a series and average them.
#
#   learned-motion register moving=a.nii.gz fixed=b.nii.gz out=pair
#   learned-motion register images=gates.nii.gz out=aligned

defaults:
  - _self_
  - motion: learned

moving: null  # the image to move
fixed: null  # the image to match; the results lie on its grid
images: null  # a series, in place of moving and fixed
out: outputs/register  # the result folder
reference: 0  # the frame of the series that stays still
action: intensity  # what motion keeps: intensity or mass
device: cpu  # the torch device to compute on
format: []  # interfile, dicom or both, written beside the NIfTI files
seed: 0  # recorded with the result
overwrite: false  # replace an earlier result in out
