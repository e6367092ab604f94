import json

import numpy as np
import pytest
import torch
from skimage import metrics as reference

from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid
from learned_motion.core.image import Image
from learned_motion.core.motion import Motion
from learned_motion.core.result import Result
from learned_motion.experiments import metrics

GRID = Grid((12, 10), (2.0, 1.0))


@pytest.mark.parametrize("shape", [(20, 31), (9, 12, 15)])
def test_figures_match_scikit_image(shape):
    truth = 3 + 40 * torch.rand(shape, dtype=torch.float64)
    image = truth + 8 * torch.randn(shape)
    x, y = image.numpy(), truth.numpy()
    assert metrics.ssim(image, truth) == pytest.approx(
        reference.structural_similarity(x, y, data_range=np.ptp(y)), abs=1e-10
    )
    assert metrics.psnr(image, truth) == pytest.approx(
        reference.peak_signal_noise_ratio(y, x, data_range=y.max())
    )
    assert metrics.nrmse(image, truth) == pytest.approx(reference.normalized_root_mse(y, x))


def test_ssim_of_one_plane_is_that_of_the_2d_image():
    image, truth = torch.rand(2, 16, 16)
    assert metrics.ssim(image[None], truth[None]) == pytest.approx(metrics.ssim(image, truth))


def test_hot_looks_above_60_percent_of_the_maximum():
    assert metrics.hot(torch.tensor([9, 9, 2.5, 6]), torch.tensor([0, 5.9, 7, 10])) == 0.5


def test_folded_voxels_are_counted_in_every_gate():
    field = torch.zeros(3, 2, *GRID.shape)
    field[1, 0] = -1.5 * torch.arange(12.0)[:, None]  # Stretches in mm, by less than the spacing.
    field[2, 1] = -1.5 * torch.arange(10.0)
    assert metrics.folded_voxels(Motion(GRID, field)) == GRID.size


def test_field_errors_are_distances_in_mm_where_it_matters():
    field, truth = torch.zeros(2, 2, *GRID.shape), torch.zeros(2, *GRID.shape)
    field[1] = torch.tensor([3.0, 4.0]).view(2, 1, 1) * torch.arange(10.0)
    truth[1, :, 2] = 1
    motion, still = Motion(GRID, field), Motion.still(GRID, 2)
    assert metrics.field_error(motion, still, truth) == 10
    lesions = torch.tensor([[[0.0, 9.0]], [[7.0, 1.5]]])
    assert metrics.lesion_error(motion, still, lesions) == 7.5


def test_score_takes_the_reference_gate_of_a_series():
    truth = 1 + torch.rand(2, *GRID.shape)
    gates = truth * torch.tensor([1.3, 1.1]).view(2, 1, 1)
    result = Result(GRID, "mlem", gates[1], gates, reference=1, uncorrected={"ungated": truth[1]})
    scores = metrics.score(result, Image(truth, GRID))
    assert scores["nrmse"] == pytest.approx(0.1, abs=1e-6)
    assert scores["gates_mean_nrmse"] == pytest.approx(0.2, abs=1e-6)
    assert scores["ungated_nrmse"] == 0
    json.dumps(scores, allow_nan=False)


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        (Image(torch.ones(3, *GRID.shape), GRID), "3 images but the study has 2 gates"),
        (Image(torch.ones(4, 4), Grid((4, 4), (1, 1), (500, 500))), "field of view"),
        (Image(torch.full(GRID.shape, torch.nan), GRID), "finite"),
    ],
)
def test_an_unusable_truth_is_refused(truth, message):
    with pytest.raises(InputError, match=message):
        metrics.truth_on_grid(truth, GRID, gates=2)
