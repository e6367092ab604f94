# optimisation from zero, with no network
defaults: [learned, _self_]
kind: iterative
