from dataclasses import replace

import numpy as np
import pytest
import torch

import learned_motion as lm
from learned_motion.acquisitions.parallel.geometry import ParallelGeometry
from learned_motion.core.errors import InputError
from learned_motion.core.study import Gate, Study
from learned_motion.deform.sampling import pull
from learned_motion.solvers import budget
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.preparation import given_motion, load_data
from learned_motion.solvers.em.settings import MlemSettings, MmlemSettings

_PRIORS = ["rdp", "tv", "gaussian", "none"]


@pytest.mark.parametrize("durations", [(3,), (0.2, 2, 0.5, 0.3)], ids=len)
def test_the_scale_depends_on_neither_the_gates_nor_their_durations(scan, durations):
    study = scan.study(durations, (0, 1.5, -2, 1)[: len(durations)], factors=True)
    result = lm.reconstruct(study, motion="given", check=False)
    assert abs(result.image.sum() / scan.truth.sum() - 1) < 0.02
    if len(durations) > 1:
        assert abs(result.uncorrected["single_gate"].sum() / scan.truth.sum() - 1) < 0.1


@pytest.mark.parametrize("prior", _PRIORS)
def test_the_unit_of_time_only_scales_the_image(flat, solve, difference, prior):
    seconds = flat.study(factors=True)
    gates = tuple(replace(gate, duration=1e6 * gate.duration) for gate in seconds.gates)
    image = solve(replace(seconds, gates=gates), prior=prior).image
    assert difference(1e6 * image, solve(seconds, prior=prior).image) < 1e-3


def test_the_motion_is_undone_and_put_back_into_each_gate(scan, solve):
    study = scan.study(noise=False, factors=True)
    result, still = (solve(study, kind, prior="none", n_inner=80) for kind in ("given", "none"))
    assert (result.image - scan.truth).norm() < 0.6 * (still.image - scan.truth).norm()
    torch.testing.assert_close(result.gates[2], scan.moved(result.image, -2), atol=1e-4, rtol=0)


def test_another_reference_shows_that_gate(flat, solve):
    image = solve(flat.study(noise=False), reference=2, prior="none", n_inner=40).image
    assert (image - flat.moved(flat.truth, -2)).norm() < 0.3 * (image - flat.truth).norm()


def test_anatomy_that_enters_the_field_of_view_is_kept_out_of_the_last_planes(flat, solve):
    grid = replace(flat.grid, shape=(4, 20, 24), spacing=(2, 3, 2.5), origin=(), direction=())
    body = flat.truth * torch.tensor([1.0, 1, 1, 1, 5, 5]).view(-1, 1, 1)
    shift = torch.zeros(3, *grid.shape)
    shift[0] = 4.0
    gates = [
        Gate(torch.stack([flat.projector(plane) for plane in planes]).numpy(), flat.geometry)
        for planes in (body[:4], body[2:])
    ]
    study = Study((gates[0], replace(gates[1], motion=shift)), grid)
    image = solve(study, prior="none", n_inner=20).image
    assert image.sum((1, 2)).tolist() == pytest.approx([flat.truth.sum().item()] * 4, rel=0.02)


@pytest.mark.parametrize("prior", _PRIORS)
@pytest.mark.parametrize("method", ["mmlem", "mlem"])
def test_what_nothing_sees_is_zero_and_has_no_say(flat, method, prior):
    # Two views of a narrow detector see a cross. One bin is dead, and yet holds counts.
    geometry = ParallelGeometry((0, np.pi / 2), 6, 3.0)
    efficiency = np.ones((2, 6), np.float32)
    efficiency[0, 2] = 0
    counts = np.random.default_rng(0).poisson(50, efficiency.shape)
    study = Study((Gate(counts, geometry, multiplicative=efficiency),) * 2, flat.grid)
    result = lm.reconstruct(study, method, "none", prior=prior)
    for image in (*result.gates, *result.uncorrected.values()):
        assert image[9:11, 11:13].min() > 0
        assert not image[:5, :6].any()
    assert all(np.isfinite(curve).all() for curve in result.convergence.values())

    images = []
    for stray in (0, 1000):
        counts[0, 2] = stray
        images.append(lm.reconstruct(study, method, "none", prior="none", iterations=3).image)
    torch.testing.assert_close(*images)


@pytest.mark.parametrize("prior", ["rdp", "none"])
def test_voxels_among_the_detectors_stay_empty(volume, solve, prior):
    randoms = Gate(np.ones(volume.geometry.sinogram_shape(), np.uint8), volume.geometry)
    grid = volume.geometry.centred_grid((11, 21, 21), (4.0, 7.0, 7.0))
    row = solve(Study((randoms,), grid), prior=prior, iterations=1).image[5, 10]
    # The crystals are 70 mm, or ten voxels, from the axis.
    assert (row > 0).tolist() == [False] * 2 + [True] * 17 + [False] * 2


def test_a_gate_without_counts_is_left_out_with_a_note(flat, solve):
    study = flat.study()
    study.gates[2].data[:] = 0
    result = solve(study)
    assert result.image.equal(solve(replace(study, gates=study.gates[:2])).image)
    assert result.notes == ("Gate 2 holds no counts and was left out.",)
    with pytest.raises(InputError, match="reference gate 2 holds no counts"):
        solve(study, "iterative", reference=2)
    with pytest.raises(InputError, match="No gate holds any counts"):
        solve(replace(study, gates=study.gates[2:]))


@pytest.mark.parametrize("prior", _PRIORS)
def test_a_single_count_gives_an_image(flat, solve, prior):
    study = flat.study(durations=(1e-9, 1e-9), sizes=(0, 1))
    study.gates[1].data[3, 15] = 1
    image = solve(study, prior=prior).image
    assert 0 <= image.min() < image.max()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subsets": 25}, "only 24 views"),
        ({"prior": "none", "strength": 1}, "strength= needs prior=rdp"),
        ({"fwhm_mm": 4}, "needs prior=gaussian"),
        ({"reference": 3}, "numbered 0 to 2"),
        ({"device": "cuda:99"}, "cannot compute there"),
        ({"device": "meta"}, "cannot compute there"),
    ],
)
def test_bad_options_are_refused(flat, solve, options, message):
    with pytest.raises(InputError, match=message):
        solve(flat.study(), **options)


def test_studies_that_do_not_suit_are_refused(flat, solve):
    study = flat.study()
    with pytest.raises(InputError, match="need counts"):
        solve(replace(study, noise="gaussian"))
    bare = tuple(replace(gate, motion=None) for gate in study.gates)
    with pytest.raises(InputError, match="needs a field for gate 1"):
        solve(replace(study, gates=bare))


def test_the_mu_map_follows_the_motion_so_that_the_truth_explains_exact_data(scan):
    study, settings = scan.study(noise=False, factors=True), MmlemSettings()
    data, fields = load_data(study, settings), given_motion(study, settings)
    data.move_mu_maps(fields)
    model = JointModel(data, fields)
    ratios, _ = model.backproject_ratio(scan.truth, tuple(range(data.subsets)))
    torch.testing.assert_close(ratios, model.total_sensitivity, rtol=1e-3, atol=0)


def test_a_large_study_takes_its_motion_from_the_counts_that_do_not_check_it(scan, monkeypatch):
    monkeypatch.setattr(budget, "AMPLE_VOXELS", 0)
    study = scan.study(durations=(20, 20, 20), sizes=(0, 2, 0))
    data = GatedData.load(study, MlemSettings(), 12, budget.Budget(0))
    fitted, unseen = data.held_out(1)
    for gate, counts in data.counts.items():
        parts = [sum(part.counts for part in it.parts[gate]) for it in (fitted, unseen)]
        assert sum(parts) == counts
        assert parts[1] == pytest.approx(counts / 6, rel=0.05)
    motion = lm.reconstruct(study, subsets=12, iterations=1, uncorrected=False).motion
    unmoved = scan.truth.dist(scan.moved(scan.truth, 2))
    for gate, size in ((1, 2), (2, 0)):
        moved = pull(scan.truth[None, None], motion.in_voxels(gate)[None])[0, 0]
        assert moved.dist(scan.moved(scan.truth, size)) < 0.5 * unmoved
