# Project an image into the layout of a STIR sinogram, as line integrals in mm.
# Writes projection.hs and projection.s.
#
#   learned-motion project image=phantom.hv like=template.hs out=projected

image: ???  # a 3D image in any format
like: ???  # an Interfile sinogram or template; its data file is not read
out: outputs/project  # the folder to write into
centre: false  # put the image's middle at the scanner's centre, whatever its coordinates
overwrite: false  # replace an earlier result in out
