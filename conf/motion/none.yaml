# no motion correction
defaults: [learned, _self_]
kind: none
