"""Going through a sinogram that stays on disk."""

import numpy as np
import pytest

from learned_motion.core.errors import InputError
from learned_motion.io.formats.lazy_sinograms import Block, MappedSinogram, Statistics, statistics


def test_statistics_cover_the_blocks_and_nothing_between_them(tmp_path):
    stored = np.random.default_rng(0).integers(-90, 90, (5, 300, 301)).astype(">i2")
    stored[2], stored[4, -1, -1] = 30_000, 100
    path, blocks = tmp_path / "data.s", [Block(3 * stored[0].nbytes, 2), Block(0, 2)]
    stored.tofile(path)
    sinogram = MappedSinogram(path, (4, 300, 301), stored.dtype, blocks, scale=0.5)
    assert statistics(sinogram) == Statistics(-45, 50, stored[[0, 1, 3, 4]].sum() / 2)
    path.write_bytes(path.read_bytes()[:-2])
    with pytest.raises(InputError, match="cannot be read as a sinogram"):
        statistics(sinogram)
