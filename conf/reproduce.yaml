# Run one paper's experiments on look-alike phantoms, with its figures beside ours.
#
#   learned-motion reproduce paper=chen2019 experiments=stars

defaults:
  - _self_
  - logger: null

paper: ???  # oktem2019, chen2019, transport or gris2020
experiments: []  # some of the paper's experiments, by name; by default all
out: null  # the result folder; by default outputs/<paper>
quick: false  # tiny images and few iterations, to see that everything runs
size: null  # pixels across the images; by default the paper's
start: learned  # where the motion starts: learned (the network) or iterative (zero)
seed: 0  # draws the phantoms, their motion and the noise
overwrite: false  # replace an earlier result in out
