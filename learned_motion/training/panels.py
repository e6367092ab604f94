"""Pictures for dashboards."""

import numpy as np
import torch
from matplotlib import colormaps
from PIL import Image, ImageDraw
from torch import Tensor

from learned_motion.deform.fields import warp
from learned_motion.training.dashboards import Picture
from learned_motion.training.samples import Batch

_TITLES = ("moving", "fixed", "warped", "difference", "deformed grid")
_ROWS = 4
_WIDTH = 192
_TITLE_HEIGHT = 16
_GRID_LINES = 14


def grey_picture(image: Tensor) -> Picture:
    """Show an image, or a volume's middle plane, from black to white at its 99.5th percentile."""
    plane = _middle_plane(image.detach().cpu().float())
    return _coloured(plane, "gray", min(float(plane.min()), 0), float(plane.quantile(0.995)))


def registration_panel(pairs: Batch, fields: Tensor) -> Picture:
    """Show the first pairs, one in each row, with what `fields` make of them."""
    moving, fixed, fields = pairs.moving[:_ROWS], pairs.fixed[:_ROWS], fields[:_ROWS]
    warped = warp(moving, fields)
    height = max(round(_WIDTH * moving.shape[-2] / moving.shape[-1]), 1)
    panel = Image.new("RGB", (_WIDTH * len(_TITLES), _TITLE_HEIGHT + height * len(moving)))
    for column, title in enumerate(_TITLES):
        ImageDraw.Draw(panel).text((column * _WIDTH + 4, 2), title)
    for row, field in enumerate(fields):
        planes = [_middle_plane(images[row]) for images in (moving, fixed, warped)]
        white = float(planes[1].quantile(0.995))
        pictures = [_coloured(plane, "gray", 0, white) for plane in planes]
        pictures.append(_coloured(planes[2] - planes[1], "RdBu_r", -white / 2, white / 2))
        tiles = [Image.fromarray(picture).resize((_WIDTH, height)) for picture in pictures]
        for column, tile in enumerate([*tiles, _deformed_grid(field, height)]):
            panel.paste(tile, (column * _WIDTH, _TITLE_HEIGHT + row * height))
    return np.array(panel)


def _middle_plane(image: Tensor) -> Tensor:
    while image.ndim > 2:
        image = image[len(image) // 2]
    return image


def _coloured(plane: Tensor, colours: str, low: float, high: float) -> Picture:
    levels = ((plane - low) / max(high - low, 1e-30)).nan_to_num().clamp(0, 1)
    return np.ascontiguousarray(colormaps[colours](levels.numpy(), bytes=True)[..., :3], np.uint8)


def _deformed_grid(field: Tensor, height: int) -> Image.Image:
    """Draw where, in the moving image, the lines of a regular grid take their values."""
    along_y, along_x = (_middle_plane(component) for component in field[-2:])
    rows, columns = along_y.shape
    points = torch.stack([along_x + torch.arange(columns), along_y + torch.arange(rows)[:, None]])
    points = (points.movedim(0, -1) + 0.5) * _WIDTH / columns
    step = max(columns // _GRID_LINES, 1)
    tile = Image.new("RGB", (_WIDTH, height), "white")
    for line in (*points[::step], *points.transpose(0, 1)[::step]):
        ImageDraw.Draw(tile).line(line.nan_to_num().clamp(-1e4, 1e4).flatten().tolist(), "black")
    return tile
