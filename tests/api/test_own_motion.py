"""A motion model from outside the package, on scans of events."""

import gc
from dataclasses import replace

import numpy as np
import pytest
import torch

import learned_motion as lm
from learned_motion.solvers.ranks import Ranks


def error(image, scan):
    return float((image - scan.truth).norm() / scan.truth.norm())


class Breath(lm.MotionModel):
    """The phantom's own motion, by the clock."""

    def __init__(self, scan):
        self.scan = scan

    def to_reference(self, points, state):
        depth = np.interp(state.time, self.scan.study.scan.times, self.scan.amplitudes)
        return points + depth * torch.stack(self.scan.phantom.displacement(points.unbind(1), 1), 1)


class Roll(lm.MotionModel):
    """The patient rolls about the scanner's axis at a given time."""

    def __init__(self, angle, time):
        self.angle, self.time = angle, time

    def to_reference(self, points, state):
        angle = self.angle * (state.time > self.time)
        cos, sin = np.cos(angle), np.sin(angle)
        return np.asarray(points) @ [[1, 0, 0], [0, cos, sin], [0, -sin, cos]]


@pytest.fixture(scope="module")
def still():
    return lm.simulate_events(size=24, counts=2e5, durations=[30], motion_scale=0)


def test_a_model_of_time_corrects_breathing_and_places_the_ct():
    scan = lm.simulate_events(size=24, counts=2.5e5, durations=[30], ct_amplitude=1.5)
    study = replace(scan.study, gating=lm.Gating(gates=2))
    result = lm.reconstruct(study, motion=Breath(scan), iterations=12)
    assert error(result.image, scan) < 0.85 * error(result.uncorrected["ungated"], scan)
    after, before = ((it - scan.true_mu_map).norm() for it in (result.mu_map, result.given_mu_map))
    assert after < 0.7 * before
    assert len(result.gates) == len(result.motion.displacement) == 2


def test_a_move_that_no_gate_shows_is_undone(still):
    scan, numbers = still.study.scan, still.ring.numbers
    steps = numbers.shape[1] // 16
    onward = np.empty(numbers.size, int)
    onward[numbers] = np.roll(numbers, -steps, 1)
    late, events = scan.prompts.per_event(scan.times > 12), scan.prompts.events
    ends = (np.where(late, onward[end], end) for end in (events.first, events.second))
    rolled = replace(scan.prompts, events=lm.Events.of(*ends, events.tof))
    study = replace(still.study, scan=replace(scan, prompts=rolled))
    study = replace(study, grid=lm.Grid((12, 24, 24), study.grid.spacing), gating=lm.Gating("none"))

    model = Roll(2 * np.pi * steps / numbers.shape[1], 12)
    result = lm.reconstruct(study, motion=model, iterations=12)
    image, blurred = result.image[:, 4:20], result.uncorrected["ungated"][:, 4:20]
    assert result.details["motion_states"] == 2
    assert error(image, still) < 0.75 * error(blurred, still)
    assert float(image.sum() / still.truth.sum()) == pytest.approx(1, abs=0.08)


class Watched(lm.MotionModel):
    """Notes the most bytes that tensors of an image's size or more have held."""

    def __init__(self, grid, gate):
        self.size, self.gate, self.most = 4 * grid.size, gate, 0

    def to_reference(self, points, state):
        if state.gate == self.gate:
            self.look()
        return points + 0.1 * (state.gate + 1)

    def look(self):
        tensors = (it for it in gc.get_objects() if type(it) is torch.Tensor)
        stores = (it.untyped_storage() for it in tensors if it.layout == torch.strided)
        sizes = {it.data_ptr(): it.nbytes() for it in stores}.values()
        self.most = max(self.most, sum(size for size in sizes if size >= self.size))


@pytest.mark.parametrize("kind", ["sinograms", "events"])
def test_many_gates_need_little_more_memory_than_few(kind, still, monkeypatch):
    grid = lm.Grid((12, 20, 20), (16.0,) * 3)
    if kind == "events":
        events = still.study.scan.prompts.events[::400]
        gate = lm.Gate(lm.EventMeasurements(events), lm.EventGeometry(still.study.scan.scanner))
    else:
        gate = lm.Gate(torch.ones(12, 4, 10), lm.ParallelGeometry((0, 0.8, 1.6, 2.4), 10, 32.0))
    needs, add_up = [], Ranks.sum
    for gates in (8, 64):
        study = lm.Study(
            [gate] * gates, grid, mu_map=torch.full(grid.shape, 0.03), insist=["counts"]
        )
        model = Watched(grid, gates - 1)
        monkeypatch.setattr(Ranks, "sum", lambda *given, m=model: (add_up(*given), m.look())[0])
        gc.freeze()  # What exists already is then not listed.
        try:
            result = lm.reconstruct(study, motion=model, iterations=1, subsets=2)
            model.look()
        finally:
            gc.unfreeze()
        needs.append(model.most)
        assert len(result.gates) == gates
    assert needs[1] <= 1.5 * needs[0]
