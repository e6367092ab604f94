# Your own nn.Module. Give its arguments as +model.KEY=VALUE.

_target_: ???  # module.Class
