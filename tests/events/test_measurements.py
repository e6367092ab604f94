from itertools import pairwise

import numpy as np
import pytest
import torch

import learned_motion as lm
from learned_motion.acquisitions.events.events import Events
from learned_motion.acquisitions.events.geometry import EventGeometry
from learned_motion.acquisitions.events.measurements import EventMeasurements
from learned_motion.acquisitions.events.projector import EventProjector
from learned_motion.core.errors import InputError
from learned_motion.operators.blur import GaussianBlur
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.settings import MlemSettings

GRID = lm.Grid((8, 14, 14), (8.0, 8.0, 8.0))
MU_MAP = torch.zeros(GRID.shape)
MU_MAP[2:, 4:11, 3:9] = 0.1


@pytest.fixture
def events(ring):
    rng = np.random.default_rng(0)
    first = rng.integers(len(ring), size=3000)
    second = (first + rng.integers(220, 350, len(first))) % len(ring)
    return Events.of(first, second, rng.integers(9, 16, len(first)))


def subsets(ring, data, count):
    return data.subsets(lm.Gate(data, EventGeometry(ring), 3.0), GRID, count, MU_MAP, 6.0)


def test_the_likelihood_and_its_gradient_are_those_of_the_formula(ring, events):
    background = torch.rand(len(events)) + 0.1
    (part,) = subsets(ring, EventMeasurements(events, background, 500), 1)
    image = torch.rand(GRID.shape, requires_grad=True)
    factors = 3 * torch.from_numpy(ring.efficiency(events.first, events.second))
    factors *= (-EventProjector(ring, events, GRID, tof=False)(MU_MAP) / 10).exp()
    expected = factors * EventProjector(ring, events, GRID)(GaussianBlur(GRID, 6)(image))
    logs = (expected + background).log().sum()
    logs.backward()
    back, value = part.backproject_ratio(image, complete=False)
    torch.testing.assert_close(back, image.grad, rtol=1e-3, atol=1e-4)
    assert value == pytest.approx(logs.item() - 500, rel=1e-5)


def test_subsets_and_halves_add_up_and_share_one_sensitivity(ring, events):
    data, image = EventMeasurements(events), torch.rand(GRID.shape)
    (whole,), thirds = subsets(ring, data, 1), subsets(ring, data, 3)
    moved = [part.with_mu_map(None) for part in thirds]
    assert thirds[0].sensitivity is thirds[2].sensitivity
    assert moved[0].sensitivity is moved[1].sensitivity
    assert moved[0].sensitivity.sum() > 1.2 * thirds[0].sensitivity.sum()
    sixths = [half for part in thirds for half in part.split(1)]
    assert sum(part.counts for part in sixths) == len(events)
    torch.testing.assert_close(sum(part.sensitivity for part in sixths), whole.sensitivity)
    back = sum(part.backproject_ratio(image)[0] for part in sixths)
    torch.testing.assert_close(back, whole.backproject_ratio(image)[0], rtol=1e-4, atol=1e-4)


def test_joined_subsets_give_the_sum_of_their_own(ring, events):
    parts = subsets(ring, EventMeasurements(events, torch.rand(len(events)), 500), 5)
    image = torch.rand(GRID.shape)
    for some in (parts[1:4], parts):
        (joined,) = some[0].joined(some[1:])
        backs, values = zip(*(part.backproject_ratio(image) for part in some), strict=True)
        back, value = joined.backproject_ratio(image)
        torch.testing.assert_close(back, sum(backs), rtol=1e-4, atol=1e-4)
        assert value == pytest.approx(sum(values), rel=1e-5)


def test_the_events_through_a_region_give_its_whole_gradient(ring, events):
    (part,), region = subsets(ring, EventMeasurements(events), 1), torch.zeros(GRID.shape)
    region[2:5, 2:5, 8:11] = 1
    image, fewer = torch.rand(GRID.shape), part.through(region)
    assert 0 < fewer.counts < 0.6 * part.counts
    torch.testing.assert_close(*(it.backproject_ratio(image)[0] * region for it in (fewer, part)))


def test_a_finer_grid_gives_the_same_sensitivity(ring, events):
    data, found = EventMeasurements(events), []
    for finer in (None, GRID.with_shape((10, 18, 18))):
        gate = lm.Gate(data, EventGeometry(ring, finer=finer), 3.0)
        found.append(data.subsets(gate, GRID, 1, MU_MAP)[0].sensitivity)
    assert found[1].dist(found[0]) < 0.06 * found[0].norm()
    assert (found[1].sum() / found[0].sum()).item() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("shares", "in_update"), [([1] * 8, 2), ([1] * 6, 3), ([5, 1, 1, 1], 4)])
def test_gates_of_like_counts_take_turns_and_a_pass_has_every_event(
    ring, events, shares, in_update
):
    edges = np.cumsum([0, *shares]) * len(events) // sum(shares)
    gates = tuple(
        lm.Gate(EventMeasurements(events[start:stop]), EventGeometry(ring), share)
        for share, (start, stop) in zip(shares, pairwise(edges), strict=True)
    )
    data = GatedData.load(lm.Study(gates, GRID), MlemSettings(), 4)
    model, image = JointModel(data), torch.rand(GRID.shape)
    assert [len(list(model._in_turn((k,)))) for k in range(4)] == [in_update] * 4
    parts = [part for own in data.parts.values() for part in own]
    for groups in ([(0,), (1,), (2,), (3,)], [(0, 1, 2), (3,)]):
        ours = sum(model.backproject_ratio(image, group)[0] for group in groups)
        each = sum(part.backproject_ratio(image)[0] for part in parts)
        torch.testing.assert_close(ours, each, rtol=1e-4, atol=1e-4)
        seen = sum(map(model.sensitivity, groups))
        torch.testing.assert_close(seen, sum(part.sensitivity for part in parts))


def test_em_keeps_the_counts(ring, events):
    gate = lm.Gate(EventMeasurements(events), EventGeometry(ring), 3.0)
    study = lm.Study((gate,), GRID, mu_map=MU_MAP)
    result = lm.reconstruct(study, "mlem", prior="none", iterations=2, subsets=1, resolution_mm=0)
    (part,) = gate.data.subsets(gate, GRID, 1, MU_MAP)
    seen = (part.expect(torch.ones(GRID.shape)) > 0).sum()
    assert float((part.sensitivity * result.image).sum()) == pytest.approx(int(seen), rel=0.002)


def test_a_wrong_background_or_geometry_is_refused(events):
    with pytest.raises(InputError, match="not negative"):
        EventMeasurements(events, np.full(len(events), np.nan))
    with pytest.raises(InputError, match="need an EventGeometry"):
        lm.reconstruct(
            lm.Study((lm.Gate(EventMeasurements(events), lm.ParallelGeometry((0,), 4, 1)),), GRID)
        )
