"""The images of a study: each read once, and brought onto its grid in patient coordinates."""

import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid
from learned_motion.deform.resampling import resample
from learned_motion.io.fields import field_on_grid, read_field_file
from learned_motion.io.images import ImageFile, is_interfile, read_image_file
from learned_motion.io.mu_maps import to_mu_map
from learned_motion.io.orientation import centre_of, spelt
from learned_motion.io.paths import about, locate
from learned_motion.io.study_schema import StudyKeys

_SAMPLED_VOXELS = 200_000


class StudyImages:
    """`metadata` gathers what the files say of the patient and of the scanner's place."""

    def __init__(self, keys: StudyKeys, folder: Path, is_scanner: bool) -> None:
        self.metadata: dict[str, str] = {}
        self.sources: list[Path] = []
        self._keys, self._folder, self._is_scanner = keys, folder, is_scanner
        self._files: dict[Path, ImageFile] = {}
        self._mu_maps: dict[Path, Tensor] = {}

    def locate(self, name: str) -> Path:
        return locate(name, self._folder)

    def read(self, name: str, grid: Grid | None = None) -> ImageFile:
        path = self.locate(name)
        if grid is None and self._is_scanner:
            grid = Grid((1, 1, 1), (1.0, 1.0, 1.0))  # Keeps a single plane 3D.
        file = self._files.get(path) or read_image_file(path, grid, self.metadata)
        if file.format == "DICOM" and path not in self._files:
            self._note_patient(file, path)
        if not is_interfile(path) and file.format != "array":  # Those two depend on the study.
            self._files[path] = file
        self.sources += file.sources
        return file

    def mu_map(self, name: str | None, grid: Grid) -> Tensor | None:
        if name is None:
            return None
        path = self.locate(name)
        if path not in self._mu_maps:
            file = self._single(name, grid)
            values = to_mu_map(file, path, self._keys.mu_map_units)
            self._mu_maps[path] = self._on_grid(values, file.image.grid, grid, f"mu-map {path}")
            self._files.pop(path, None)  # A CT is large, and is not needed again.
        return self._mu_maps[path]

    def template(self, name: str | None, grid: Grid) -> Tensor | None:
        if name is None:
            return None
        image = self._single(name, grid).image
        return self._on_grid(image.values, image.grid, grid, f"template {self.locate(name)}")

    def motion(self, name: str | None, grid: Grid) -> Tensor | None:
        if name is None:
            return None
        file = read_field_file(self.locate(name), grid, self.metadata)
        self.sources += file.sources
        return field_on_grid(file, grid)

    def _single(self, name: str, grid: Grid) -> ImageFile:
        file = self.read(name, grid)
        if file.image.is_series:
            raise InputError(
                f"{self.locate(name)} holds {len(file.image.values)} frames, where one image is "
                "needed. Save each frame to a file of its own."
            )
        return file

    def _note_patient(self, file: ImageFile, path: Path) -> None:
        frames = {found.get("FrameOfReferenceUID") for found in (self.metadata, file.metadata)}
        if len(frames - {None}) > 1:
            warnings.warn(
                f"{path} has another frame of reference than the study's other DICOM images, "
                "so their coordinates may not agree.",
                stacklevel=2,
            )
        self.metadata = file.metadata | self.metadata

    def _on_grid(self, values: Tensor, source: Grid, grid: Grid, what: str) -> Tensor:
        """Resample an image, unless so little of it is on the grid that it must be misplaced."""
        with about(f"The {what}"):
            resampled = resample(values, source, grid)
        if source.matches(grid) or not values.any():
            return resampled
        planes, kept = planes_covered(source, grid), _share_kept(values, source, grid)
        placed = self._keys.scanner_centre is not None
        if not resampled.any() or (min(planes, kept) < 0.5 and not placed):
            mend = (
                "Add 'scanner_centre:' to the study: the patient coordinates [z, y, x] of the "
                "scanner's centre, or an image that is centred there"
                if self._is_scanner and not placed
                else "Check 'scanner_centre'"
                if placed
                else "Correct its header, or take the grid from it with 'image: {like: ...}'"
            )
            raise InputError(
                f"The {what} overlaps too little of the image grid. It is centred on "
                f"{spelt(centre_of(source))} and the grid on {spelt(centre_of(grid))} "
                f"([z,] y, x in LPS mm). {mend}."
            )
        if planes < 0.9:
            warnings.warn(
                f"The {what} covers {planes:.0%} of the planes; it is zero in the others.",
                stacklevel=2,
            )
        if kept < 0.95:
            warnings.warn(
                f"{1 - kept:.0%} of the {what} lies beside the image grid and is left out. "
                "Check its position, or widen the grid.",
                stacklevel=2,
            )
        return resampled


def planes_covered(source: Grid, grid: Grid) -> float:
    """Return the share of `grid`'s planes whose middle lies within `source`."""
    middle = (np.array(grid.shape) - 1) / 2
    points = np.tile((*middle, 1), (grid.shape[0] if grid.ndim == 3 else 1, 1))
    if grid.ndim == 3:
        points[:, 0] = np.arange(grid.shape[0])
    indices = (points @ (np.linalg.inv(source.affine) @ grid.affine).T)[:, :-1]
    return float(((indices >= -0.501) & (indices <= np.array(source.shape) - 0.499)).all(1).mean())


def _share_kept(values: Tensor, source: Grid, grid: Grid) -> float:
    """Return how much of an image, between the grid's end planes, is also within its sides."""
    stride = max(1, round((source.size / _SAMPLED_VOXELS) ** (1 / source.ndim)))
    sampled = values[(slice(None, None, stride),) * source.ndim].abs()
    points = torch.nonzero(sampled).numpy() * stride
    to_grid = np.linalg.inv(grid.affine) @ source.affine
    indices = points @ to_grid[:-1, :-1].T + to_grid[:-1, -1]
    within = (indices >= -0.5) & (indices <= np.array(grid.shape) - 0.5)
    weights = sampled[sampled > 0].numpy() * within[:, :-2].all(1)
    return float(weights[within.all(1)].sum() / weights.sum()) if weights.any() else 1.0
