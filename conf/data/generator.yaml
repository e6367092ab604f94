# Random bodies under random motion, made on the fly.

source: generator
