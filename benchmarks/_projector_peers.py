"""Other libraries' projectors, set up for this project's geometries."""

import ctypes
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from learned_motion.acquisitions.cylindrical.geometry import CylindricalGeometry
from learned_motion.acquisitions.fan.geometry import FanGeometry
from learned_motion.acquisitions.parallel.geometry import ParallelGeometry
from learned_motion.acquisitions.rays import Array, Views
from learned_motion.core.grid import Grid


class Parallelproj:
    """libparallelproj's Joseph projector, with z innermost in both arrays as it prefers.

    `project` and `back_project` hold nothing but the library's work, so they are what is timed.
    """

    def __init__(
        self, library: Path, geometry: CylindricalGeometry, grid: Grid, views: Views, image: Tensor
    ) -> None:
        self._library = ctypes.CDLL(str(library.resolve()))
        self._library.omp_set_num_threads(torch.get_num_threads())
        self._ends = line_ends(geometry, views)
        self._origin = np.roll(geometry.first_voxel(grid), -1).astype(np.float32)
        self._spacing = np.roll(grid.spacing, -1).astype(np.float32)
        self._shape = np.roll(grid.shape, -1).astype(np.int32)
        self._image = image.permute(1, 2, 0).contiguous().numpy()
        self._sinogram = np.zeros(self._ends.shape[1:-1], np.float32)

    def project(self) -> Tensor:
        self._call("joseph3d_fwd", self._image)
        return torch.from_numpy(self._sinogram).permute(2, 0, 1)

    def back_project(self) -> Tensor:
        """Back-project the last projection."""
        image = np.zeros_like(self._image)
        self._call("joseph3d_back", image)
        return torch.from_numpy(image).permute(2, 0, 1)

    def _call(self, name: str, image: Array) -> None:
        arrays = *self._ends, image, self._origin, self._spacing, self._sinogram
        lines = ctypes.c_size_t(self._sinogram.size)
        function = getattr(self._library, name)
        function(*(array.ctypes for array in arrays), lines, self._shape.ctypes, 0, 64)


def line_ends(geometry: CylindricalGeometry, views: Views) -> Array:
    """Return `(end, view, bin, plane, (y, x, z))` in mm."""
    angle = geometry.view_angles()[views, None, None]
    position = geometry.bin_positions()[:, None]
    side = np.array([-1, 1]).reshape(2, 1, 1, 1)
    reach = side * np.sqrt(geometry.scanner.radius**2 - position**2)
    segments = geometry.segments
    middle = np.concatenate([geometry.plane_positions(segment) for segment in segments])
    differences = np.concatenate([[each.mean_ring_difference] * each.planes for each in segments])
    y = position * np.sin(angle) + reach * np.cos(angle)
    x = position * np.cos(angle) - reach * np.sin(angle)
    z = middle + side * differences * geometry.scanner.ring_distance / 2
    return np.stack(np.broadcast_arrays(y, x, z), -1, dtype=np.float32)


class Astra:
    """ASTRA's CPU projector, with its arrays and algorithms made beforehand.

    That is `linear` for parallel beams. For fans it has none, and `line_fanflat` is its quickest.
    """

    def __init__(
        self, geometry: ParallelGeometry | FanGeometry, grid: Grid, images: Tensor
    ) -> None:
        import astra

        self._astra = astra
        height, width = grid.extent
        volume = astra.create_vol_geom(*grid.shape, -width / 2, width / 2, -height / 2, height / 2)
        angles, size = geometry.view_angles(), geometry.bin_size
        if isinstance(geometry, FanGeometry):
            across = np.stack([np.cos(angles), np.sin(angles)], 1)
            along = np.stack([-np.sin(angles), np.cos(angles)], 1)
            centre = geometry.detector_distance * along + geometry.detector_offset * across
            vectors = np.hstack([-geometry.source_distance * along, centre, size * across])
            beams = astra.create_proj_geom("fanflat_vec", geometry.bins, vectors)
            projector = astra.create_projector("line_fanflat", beams, volume)
        else:
            beams = astra.create_proj_geom("parallel", size, geometry.bins, angles)
            projector = astra.create_projector("linear", beams, volume)
        self._algorithms, self._sinograms, self._images = [], [], []
        for image in images.flip(1).numpy():  # ASTRA's first row is the highest y.
            source = astra.data2d.create("-vol", volume, image)
            self._sinograms.append(astra.data2d.create("-sino", beams))
            self._images.append(astra.data2d.create("-vol", volume))
            shared = {"ProjectorId": projector, "ProjectionDataId": self._sinograms[-1]}
            self._algorithms += [
                astra.algorithm.create({"type": "FP", "VolumeDataId": source, **shared}),
                astra.algorithm.create(
                    {"type": "BP", "ReconstructionDataId": self._images[-1], **shared}
                ),
            ]

    def round_trip(self) -> None:
        """Project each image, and back-project the result."""
        for algorithm in self._algorithms:
            self._astra.algorithm.run(algorithm)

    def results(self) -> tuple[Tensor, Tensor]:
        sinograms, images = (
            torch.from_numpy(np.stack([self._astra.data2d.get(each) for each in handles]))
            for handles in (self._sinograms, self._images)
        )
        return sinograms, images.flip(1)
