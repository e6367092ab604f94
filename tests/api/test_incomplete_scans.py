"""Scans that lack something give the activity that the whole scan gives."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import learned_motion as lm
from learned_motion.acquisitions.events.events import TimedEvents


@pytest.fixture(scope="module")
def still():
    simulated = lm.simulate_events(size=20, counts=1.5e5, durations=[30], motion_scale=0)
    return replace(simulated, study=replace(simulated.study, gating=lm.Gating("none")))


def activity(still, **changes):
    """Return the body's activity over the truth's, and the result."""
    result = lm.reconstruct(replace(still.study, **changes), iterations=12)
    body = still.true_mu_map[1:-1] > 0.02
    return float(result.image[1:-1][body].sum() / still.truth[1:-1][body].sum()), result


def cut(image, planes):
    values, grid = image.values[planes], image.grid
    origin = (grid.affine @ (planes.start, 0, 0, 1))[:3]
    return lm.Image(values, lm.Grid(values.shape, grid.spacing, tuple(origin)))


def test_a_scan_with_a_pause_and_without_delayeds(still):
    scan = still.study.scan
    counted = (scan.times < 10) | (scan.times > 19)
    offsets = np.append(0, (scan.prompts.counts * counted).cumsum())
    prompts = TimedEvents(scan.prompts.during(counted), offsets)
    found, result = activity(still, scan=replace(scan, prompts=prompts, delayeds=None))
    assert found == pytest.approx(1, abs=0.05)
    assert sum(result.durations) == pytest.approx(21, abs=0.05)
    assert result.details["randoms_share"] == pytest.approx((still.origins == 2).mean(), rel=0.08)
    assert not any("completed" in note for note in result.notes)
    assert torch.equal(result.on_ct, result.image)


def test_a_ct_that_is_too_narrow_and_ends_below_the_lungs(still):
    ct = still.study.mu_map
    y, x = ((np.arange(n) - (n - 1) / 2) * ct.grid.spacing[1] for n in ct.grid.shape[1:])
    narrow = replace(ct, values=ct.values * torch.from_numpy(np.hypot(y[:, None], x) < 130))
    found, result = activity(still, mu_map=cut(narrow, slice(0, len(ct.values) // 2)))
    assert found == pytest.approx(1, abs=0.08)
    lungs = (still.true_mu_map - 0.03).abs() < 0.005
    assert result.mu_map[lungs].mean() < 0.045
    assert any("completed" in note for note in result.notes)


def test_what_the_events_cannot_complete_or_the_image_cuts_off_is_refused(still):
    study, scan = still.study, still.study.scan
    prompts = replace(
        scan.prompts, events=replace(scan.prompts.events, tof=0 * scan.prompts.events.tof)
    )
    untimed = replace(scan, scanner=replace(scan.scanner, tof=None), prompts=prompts, delayeds=None)
    for change, words in (
        ({"grid": lm.Grid((10, 14, 14), study.grid.spacing)}, "narrower than the mu-map"),
        ({"scan": untimed, "mu_map": cut(study.mu_map, slice(20, None))}, "lacks .* mm"),
    ):
        with pytest.raises(lm.InputError, match=rf"{words}.*insist: \[coverage\]"):
            lm.reconstruct(replace(study, **change))
