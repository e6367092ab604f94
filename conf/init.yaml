# Write a study file for your sinograms, and check it.
#
#   learned-motion init sinograms/ mu_map=ct/
#   learned-motion init data='prompts_g*.hs' background='randoms_g*.hs,scatter_g*.hs' normalisation=norm.hs
#
# Files are given as names, quoted patterns, or several of those with commas between them.
# Gates are ordered by the numbers in their names, so g2 comes before g10.

data: null  # the gates, or their folder (default: this one); may be given without data=
mu_map: null  # a CT or mu-map of the reference gate, or one for each gate
multiplicative: null  # efficiencies, which multiply the model; one file, or one for each gate
normalisation: null  # correction factors as STIR uses them, which divide the model
background: null  # randoms and scatter in counts, for each gate; several kinds are added
motion_fields: null  # a displacement field for each gate, for motion=given
duration: null  # seconds for all gates or for each, or counts; by default the headers'
like: null  # an image whose grid to reconstruct on
shape: null  # voxels along [z,] y, x
spacing: null  # their size in mm
scanner_centre: null  # z,y,x of the scanner's centre in the CT's coordinates, or an image centred there
patient_position: null  # HFS, HFP, FFS or FFP, where no header says
mu_map_units: null  # 1/cm, 1/mm, 1/m or HU
template: null  # the known image at time 0
noise: poisson  # or gaussian
bin_size: null  # for arrays of parallel beams: the width of a bin in mm
angles_deg: null  # for arrays of parallel beams: a text file of angles
angles_rad: null  # the same in radians
out: study.yaml  # the file to write, or its folder
overwrite: false  # replace that file
