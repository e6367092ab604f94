"""`python -m learned_motion`, which is also how `torchrun -m` starts the command."""

import sys

from learned_motion.cli.main import program

if __name__ == "__main__":
    sys.exit(program())
