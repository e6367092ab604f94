"""Asking a geometry for its projector."""

from collections.abc import Sequence

import numpy as np
import torch

from learned_motion.core.errors import InputError
from learned_motion.core.geometry import Geometry
from learned_motion.core.grid import Grid
from learned_motion.core.linear import LinearOperator, Views

Device = str | torch.device


def make_projector(
    geometry: Geometry,
    grid: Grid,
    views: Views | Sequence[int] | None = None,
    device: Device = "cpu",
) -> LinearOperator:
    """Return the operator from a `[z,] y, x` image to its `[plane,] view, bin` sinogram.

    The range holds only the chosen `views`, in their order. The library's geometries give line
    integrals in mm by Joseph's method, on the CPU or card that holds the image. They hold no
    matrix, so they are cheap to make and to keep.

    >>> import learned_motion as lm
    >>> projector = make_projector(lm.ParallelGeometry((0.0,), 2, 3.0), Grid((4, 2), (2.5, 3.0)))
    >>> projector(torch.ones(4, 2)).tolist()
    [[10.0, 10.0]]
    """
    return _fitted(geometry.projector(grid, device=device), geometry, grid, views, device)


def make_attenuation_projector(
    geometry: Geometry, grid: Grid, views: Views | None = None, device: Device = "cpu"
) -> LinearOperator:
    """Return the line integrals in mm by which a mu-map attenuates the chosen `views`."""
    whole = geometry.attenuation_projector(grid, device=device)
    return _fitted(whole, geometry, grid, views, device)


def _fitted(
    whole: LinearOperator,
    geometry: Geometry,
    grid: Grid,
    views: Views | Sequence[int] | None,
    device: Device,
) -> LinearOperator:
    name = f"The projector of {type(geometry).__name__}"
    if not isinstance(whole, LinearOperator):
        raise InputError(f"{name} must be a LinearOperator, not a {type(whole).__name__}.")
    if torch.device(device).type != "cpu":
        whole = whole.to(device)
    whole.domain_shape = tuple(whole.domain_shape) or grid.shape
    if whole.domain_shape != grid.shape:
        raise InputError(
            f"{name} takes images of shape {whole.domain_shape}, but was asked for {grid.shape}. "
            "Build it for the grid that it is given."
        )
    whole.range_shape = tuple(
        whole.range_shape or whole(torch.zeros(grid.shape, device=device)).shape
    )
    if views is None:
        return whole
    if len(whole.range_shape) < 2:
        raise InputError(
            f"{name} gives data of shape {whole.range_shape}. Arrange them as [plane,] view, bin."
        )
    every = np.arange(whole.range_shape[-2])
    chosen = every[np.asarray(views, np.intp)]
    return whole if np.array_equal(chosen, every) else whole.only_views(chosen)
