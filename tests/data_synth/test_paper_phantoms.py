from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

from data_synth import paper_phantoms


@pytest.mark.parametrize("phantom", [paper_phantoms.stars, paper_phantoms.heart])
def test_the_mass_action_keeps_the_total_while_the_shape_changes(phantom):
    first, last = phantom(1).frames(256, [0, 1], mass=True)
    assert (last - first).norm() > 0.2 * first.norm()
    assert last.sum().item() == pytest.approx(first.sum().item(), rel=0.01)


def test_compression_brightens_smoothly_with_no_grid():
    flat = replace(paper_phantoms.stars(), draw=lambda y, x, time: torch.ones_like(y))
    density = flat.frames(256, [1], mass=True)[0, 32:-32, 32:-32]
    assert density.std() > 0.05
    assert max(density.diff(2, axis).abs().max() for axis in (0, 1)) < 0.02


def test_the_true_fields_pull_the_first_frame_to_the_others():
    phantom = replace(paper_phantoms.heart(), draw=lambda y, x, time: torch.sin(4 * y + 3 * x))
    frames, fields = phantom.frames(64, [0.25, 1]), phantom.fields(64, [0.25, 1])
    pulled = ndimage.map_coordinates(frames[0], np.indices((64, 64)) + fields[1].numpy())
    assert not fields[0].any()
    assert (frames[1] - frames[0]).abs().max() > 0.5
    assert np.abs(pulled - frames[1].numpy())[8:-8, 8:-8].max() < 0.01


def test_white_stars_have_the_mean_that_is_asked_for():
    image = paper_phantoms.stars(mean=0.11).frames(256, [0])
    assert image.unique().tolist() == [0, 1]
    assert image.mean().item() == pytest.approx(0.11, rel=0.01)


def test_a_seed_repeats_a_phantom():
    frames = [paper_phantoms.shepp_logan(seed).frames(32, [0.5]) for seed in (3, 3, 4)]
    assert torch.equal(frames[0], frames[1])
    assert not torch.equal(frames[0], frames[2])


def test_the_disc_is_absent_at_first_and_then_appears():
    with_disc, without = (paper_phantoms.shepp_logan(disc=d).frames(64, [0, 1]) for d in (0.8, 0))
    assert (with_disc - without).flatten(1).amax(1).tolist() == pytest.approx([0, 0.8], abs=1e-6)
