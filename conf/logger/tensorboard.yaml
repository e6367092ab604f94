# Event files in OUT/tensorboard. Loggers combine: logger=[csv,tensorboard].

tensorboard: {}
