import numpy as np
import pytest
import SimpleITK
import torch

import learned_motion as lm
from learned_motion.cli.main import main
from learned_motion.deform.sampling import identity

FIXED = lm.Grid((40, 48), (1.5, 1.0))
MOVING = lm.Grid((44, 56), (1.2, 1.1), direction=((0, -1), (1, 0)))


def blobs(grid, shift=0.0):
    """Two blobs at fixed places in the patient, but for a shift in mm to the left."""
    voxels = identity(grid.shape, torch.zeros((), dtype=torch.float64)).movedim(0, -1)
    points = voxels @ torch.tensor(grid.affine[:-1, :-1]).T + torch.tensor(grid.origin)
    centres = torch.tensor([[-8.0, shift - 6], [9.0, shift + 4]]).view(2, 1, 1, 2)
    return torch.exp(-(points - centres).square().sum(-1) / 40).sum(0).float()


def error(image):
    return float((image - blobs(FIXED)).norm() / blobs(FIXED).norm())


@pytest.fixture(autouse=True)
def _among_images(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lm.save_image(lm.Image(blobs(FIXED), FIXED), "fixed.nii.gz")
    lm.save_image(lm.Image(1000 * blobs(MOVING, 3), MOVING), "moving (1).nii.gz")
    series = torch.stack([blobs(FIXED, shift) for shift in (-2, 0, 3)])
    lm.save_image(lm.Image(series, FIXED), "series.nii.gz")


def test_a_pair_on_different_grids_gives_a_field_that_simpleitk_applies():
    assert main(["register", "moving=moving (1).nii.gz", "fixed=fixed.nii.gz", "out=out"]) == 0
    field = SimpleITK.ReadImage("out/displacement.nii.gz", SimpleITK.sitkVectorFloat64)
    moving, fixed = map(SimpleITK.ReadImage, ("moving (1).nii.gz", "fixed.nii.gz"))
    expected = SimpleITK.Resample(moving, fixed, SimpleITK.DisplacementFieldTransform(field))
    result = lm.load_result("out")
    np.testing.assert_allclose(
        result.warped.values, SimpleITK.GetArrayFromImage(expected), atol=0.1
    )
    assert error(result.warped.values / 1000) < 0.2 * error(result.uncorrected["moving"] / 1000)


def test_a_series_is_aligned_on_its_reference_and_the_run_repeats():
    assert main(["register", "images=series.nii.gz", "reference=1", "out=out"]) == 0
    assert main(["register", "config=out", "out=again"]) == 0
    result = lm.load_result("again")
    assert error(result.average.values) < 0.2 * error(result.uncorrected["mean"])
    assert torch.equal(result.warped.values, lm.load_image("out/warped.nii.gz").values)
    assert not result.motion.displacement[1].any()


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("", "moving= and fixed="),
        ("fixed=fixed.nii.gz images=series.nii.gz", "moving= and fixed="),
        ("moving=series.nii.gz fixed=fixed.nii.gz", "images="),
        ("moving=missing.nii.gz fixed=fixed.nii.gz", "missing.nii.gz"),
        ("images=fixed.nii.gz", "two frames"),
        ("images=series.nii.gz reference=3", "reference=3"),
        ("images=series.nii.gz motion=given", "given"),
        ("images=series.nii.gz action=volume", "action='volume'"),
    ],
)
def test_bad_input_gets_one_message(arguments, named, capsys, tmp_path):
    assert main(["register", "out=out", *arguments.split()]) == 2
    message = capsys.readouterr().err
    assert message.count("\n") == 1
    assert named in message
    assert not (tmp_path / "out").exists()
