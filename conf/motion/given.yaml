# each gate's motion: field in the study file
defaults: [learned, _self_]
kind: given
