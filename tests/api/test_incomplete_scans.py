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
    start, stop, _ = planes.indices(len(image.values))
    return lm.Image(image.values[planes], image.grid.planes(0, start, stop))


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


def test_a_flat_background_that_the_delayeds_miss_is_fitted_for_prompt_gammas(still):
    scan = still.study.scan
    half = TimedEvents(scan.delayeds.events[1::2], scan.delayeds.offsets // 2)
    scan = replace(scan, delayeds=half, isotope=replace(scan.isotope, name="I-124"))
    found, result = activity(still, scan=scan)
    assert found == pytest.approx(1, abs=0.05)
    assert result.details["randoms_share"] == pytest.approx((still.origins == 2).mean(), rel=0.08)


def test_a_ct_that_is_too_narrow_and_ends_below_the_lungs(still):
    ct = still.study.mu_map
    y, x = ((np.arange(n) - (n - 1) / 2) * ct.grid.spacing[1] for n in ct.grid.shape[1:])
    narrow = replace(ct, values=ct.values * torch.from_numpy(np.hypot(y[:, None], x) < 130))
    found, result = activity(still, mu_map=cut(narrow, slice(0, len(ct.values) // 2)))
    assert found == pytest.approx(1, abs=0.08)
    lungs = (still.true_mu_map - 0.03).abs() < 0.005
    assert result.mu_map[lungs].mean() < 0.045
    assert any("completed" in note for note in result.notes)


def test_an_image_that_lacks_one_end_and_passes_the_other_holds_the_same_planes(still):
    study = still.study
    whole = lm.reconstruct(study, iterations=2)
    grid = study.grid.planes(0, 3, 16)
    part = lm.reconstruct(replace(study, grid=grid), iterations=2)
    assert (part.grid, part.motion.displacement.shape[2:]) == (grid, grid.shape)
    for found, wanted in (
        (part.image, whole.image),
        (part.gates[0], whole.image),
        (part.on_ct, whole.on_ct),
        (part.uncorrected["ungated"], whole.image),
        (part.mu_map, whole.mu_map),
    ):
        wanted = torch.cat([wanted, torch.zeros_like(wanted)])[3:16]
        assert (found - wanted).norm() < 1e-3 * wanted.norm()


def test_an_image_beyond_the_scanner_is_refused(still):
    with pytest.raises(lm.InputError, match="beyond the end"):
        lm.reconstruct(replace(still.study, grid=still.study.grid.planes(0, 12, 20)))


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
