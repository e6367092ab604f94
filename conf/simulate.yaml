# Write a simulated study with its true images, motion and lesions.
#
#   learned-motion simulate phantom=torso out=torso
#   learned-motion reconstruct study=torso/study.yaml truth=torso/truth.nii.gz out=result

phantom: derenzo  # derenzo (2D rods), torso (3D breathing) or heart (3D, for action=mass)
out: outputs/simulate  # the folder for the study
gates: null  # how many; by default 6 for the torso, else 4
counts: null  # per gate; by default 250,000 (derenzo), 1,000,000 (torso) or 300,000 (heart)
durations: []  # seconds for each gate, such as 90,60,30; by default 60 each
motion_scale: 1.0  # multiplies the motion, up to 2; 0 keeps the phantom still
size: null  # voxels across the image; by default 192 (derenzo), 80 (torso) or 48 (heart)
background: null  # share of randoms and scatter; by default 0 (derenzo), 0.2 (torso) or 0.1 (heart)
seed: 0  # draws the phantom's details, its motion and the noise
overwrite: false  # replace an earlier study in out
