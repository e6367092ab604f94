"""The limits of a list-mode file, and its bytes."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from learned_motion.core.errors import InputError
from learned_motion.io.paths import reading, require

# Some forty billion events, which take two cores a day.
MAX_FILE_BYTES = 256 << 30
MAX_CRYSTALS = 1 << 21
MAX_MODULES = 1 << 13
MAX_BLOCKS = 1 << 25


def mapped_file(path: Path) -> NDArray[np.uint8]:
    """Return a file's bytes. Whoever reads many of them should `release` them."""
    size = require(path).stat().st_size
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{path} has {size / 2**30:.1f} GiB, above the limit of {MAX_FILE_BYTES >> 30} GiB "
            "for a list-mode file. Export a shorter part of the scan."
        )
    if size == 0:
        raise InputError(f"{path} is empty. Copy or export it again.")
    with reading(path, "a list-mode file"):
        return np.asarray(np.memmap(path, np.uint8, "r"))
