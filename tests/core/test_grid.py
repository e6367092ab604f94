import numpy as np
import pytest
import SimpleITK as sitk  # noqa: N813

from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid

TURNED = Grid((4, 6, 5), (2.0, 1.5, 3.0), (7, -3, 11), ((0, 0.6, -0.8), (0, 0.8, 0.6), (1, 0, 0)))


def test_voxels_lie_where_simpleitk_puts_them():
    image = sitk.Image(TURNED.shape[::-1], sitk.sitkFloat32)
    image.SetSpacing(TURNED.spacing[::-1])
    image.SetOrigin(TURNED.origin[::-1])
    image.SetDirection(np.array(TURNED.direction)[::-1, ::-1].ravel())
    theirs = image.TransformIndexToPhysicalPoint((1, 2, 3))
    assert (TURNED.affine @ (3, 2, 1, 1))[:3] == pytest.approx(theirs[::-1])


def test_another_shape_fills_the_same_box():
    def corners(grid):
        return grid.affine @ np.array([(-0.5, -0.5, -0.5, 1), (*np.subtract(grid.shape, 0.5), 1)]).T

    finer = TURNED.with_shape((9, 7, 3))
    assert corners(finer) == pytest.approx(corners(TURNED))
    assert not finer.matches(TURNED)
    assert finer.with_shape(TURNED.shape).matches(TURNED)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (((4,), (1,)), "2 or 3 positive sizes"),
        (((4, 4), (1, 0)), "positive spacings"),
        (((4, 4), (1, 1), (0, np.nan)), "origin"),
        (((4, 4), (1, 1), (0, 0), ((1, 0.2), (0, 1))), "perpendicular"),
    ],
)
def test_an_impossible_grid_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Grid(*arguments)
