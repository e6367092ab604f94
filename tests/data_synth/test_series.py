import numpy as np
import pytest
import torch
from scipy import ndimage

from data_synth.emission import early_images
from data_synth.series import make_series
from learned_motion.training.series_samples import GeneratedSeries


def misfits(images, weights, displacement):
    """Return how far the last gate is from the first: unmoved, moved, and moved the wrong way."""
    first, last = (ndimage.gaussian_filter(images[k].numpy(), 1.5) for k in (0, -1))
    field = np.stack([ndimage.zoom(part, 2, order=1) for part in displacement[-1].numpy()])
    seen = (weights > 0).all(0).numpy()
    moved = (
        ndimage.map_coordinates(
            last, np.indices(first.shape) + sign * field, order=1, mode="nearest"
        )
        for sign in (0, 1, -1)
    )
    # Relative to both images, since a field that enlarges one enlarges its noise too.
    return [np.abs(each - first)[seen].sum() / np.abs([each, first]).sum() for each in moved]


@pytest.mark.parametrize("shape", [(48, 48), (16, 24, 24)])
def test_the_true_field_brings_a_gate_onto_the_first_in_any_symmetry(shape):
    source, rng = GeneratedSeries(shape, with_pairs=False), np.random.default_rng(0)
    batches = (source.batch([source[0, seed]], [rng]).series for seed in range(48))
    still, right, wrong = np.transpose([misfits(*(part[0] for part in b[:3])) for b in batches])
    # No field can explain the noise, which is nearly all that some series show.
    assert (right < 1.1 * still).all()
    assert (right < 0.5 * still).sum() >= 4
    assert right.mean() < still.mean() < wrong.mean()


def test_one_batch_in_four_has_pairs_of_half_the_size():
    source, rng = GeneratedSeries((64, 64)), np.random.default_rng(0)
    sample = source[0, 0]
    pairs = [it for _ in range(200) if (it := source.batch([sample], [rng]).pairs) is not None]
    assert 35 < len(pairs) < 65
    assert pairs[0].images.shape == (1, 2, 46, 46)


def test_a_series_depends_on_its_seed_alone():
    first, again, other = (make_series((24, 30), 3, seed) for seed in (1, 1, 2))
    assert all(map(torch.equal, first, again))
    assert not torch.equal(first.images, other.images)
    assert not first.displacement[0].any()


def test_the_small_scanner_recovers_the_activity():
    y, x = np.indices((32, 32)) - 15.5
    disc = torch.tensor(np.hypot(y - 2, x) < 9).float()
    images = early_images(
        3 * disc[None], None, torch.full((1, 1, 1), 1e4), np.random.default_rng(0)
    )
    assert images[0, 14:21, 12:20].mean() == pytest.approx(3, rel=0.1)
    assert images[0, :5].mean() < 0.1
