# Reconstruct a study into one motion-corrected image, the motion and a report.
#
#   learned-motion reconstruct study=study.yaml out=result

defaults:
  - _self_
  - motion: learned
  - logger: null

study: ???  # the study file
out: outputs/reconstruct  # the result folder
method: mmlem  # one of the methods below
truth: null  # the true image or gates; adds scores and changes nothing else
format: []  # interfile, dicom or both, written beside the NIfTI files
log_images: false  # send the logger pictures of the result too
seed: 0  # for every random choice
overwrite: false  # replace an earlier result in out
resume: false  # continue an mmlem or mlem run that was stopped
