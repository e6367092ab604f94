from dataclasses import replace

import numpy as np
import pytest
import torch

from learned_motion.core.errors import InputError
from learned_motion.deform.fields import warp
from learned_motion.experiments.metrics import nrmse
from learned_motion.experiments.simulation import simulate
from learned_motion.experiments.simulation_settings import SimulationSettings
from learned_motion.operators.attenuation import gate_mu_map
from learned_motion.operators.gate_model import GateModel


@pytest.fixture(scope="module", params=[("derenzo", 96), ("torso", 40), ("heart", 32)], ids=str)
def simulation(request):
    phantom, size = request.param
    return simulate(phantom, size=size, durations=(90, 30), counts=1e8)


def test_the_true_field_moves_gate_0_onto_gate_1(simulation):
    first, second = simulation.truth
    field, action = simulation.motion.in_voxels(1)[None], simulation.motion.action
    moved = warp(first[None, None], field, action)[0, 0]
    assert nrmse(moved, second) < 0.4 * nrmse(first, second)


def test_the_truth_explains_the_counts_but_not_exactly(simulation):
    study = simulation.study
    for index, gate in enumerate(study.gates):
        mu_map = gate_mu_map(study, index, simulation.motion.in_voxels(index))
        model = GateModel(gate, study.grid, mu_map)
        expected = model.forward(simulation.truth[index]) + (
            0 if gate.background is None else torch.from_numpy(gate.background)
        )
        counts = torch.from_numpy(gate.data.astype(np.float32))
        assert counts.sum() == pytest.approx(float(expected.sum()), rel=0.02)
        noise = float(counts.sum().sqrt() / counts.norm())
        assert 1.1 * noise < nrmse(expected, counts) < 0.1


def test_counts_follow_the_durations(simulation):
    first, second = (gate.data.sum() for gate in simulation.still.gates)
    assert (first, second) == pytest.approx((1.5e8, 0.5e8), rel=1e-3)


def test_a_seed_repeats_and_the_noise_of_each_gate_is_independent_and_poisson():
    first, again, other = (simulate(seed=s, size=48, gates=2, motion_scale=0) for s in (3, 3, 4))
    assert np.array_equal(first.study.gates[1].data, again.study.gates[1].data)
    assert not np.array_equal(first.study.gates[1].data, other.study.gates[1].data)
    assert not first.motion.displacement.any()
    a, b, c = (gate.data.astype(float) for gate in (*first.study.gates, first.still.gates[0]))
    for x, y in ((a, b), (a, c)):
        assert ((x - y) ** 2).sum() / (x + y).sum() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("position", ["HFS", "FFP"])
def test_lesions_and_fields_follow_a_given_scanner_and_grid(position):
    geometry, _ = SimulationSettings(phantom="torso", size=24).scanner()
    geometry = replace(geometry, patient_position=position)
    grid = geometry.centred_grid((23, 40, 56), (geometry.scanner.ring_distance / 4, 6.0, 6.0))
    simulation = simulate("torso", gates=2, geometry=geometry, grid=grid)
    assert simulation.study.gates[0].data.shape == geometry.sinogram_shape()
    for start, end in simulation.lesions.transpose(0, 1):
        voxel = tuple(end.round().long())
        assert simulation.truth[1][voxel] > 0.35 * simulation.truth.max()
        pulled = end + simulation.motion.in_voxels(1)[(slice(None), *voxel)]
        torch.testing.assert_close(pulled, start, atol=0.3, rtol=0)
        assert (grid.affine[0, :3] @ (end - start).numpy()) < -10, "a breath in moves it down"


def test_high_counts_do_not_wrap_around():
    data = simulate(size=16, gates=1, counts=1e12).study.gates[0].data
    assert data.sum() == pytest.approx(1e12, rel=1e-4)


def test_a_geometry_needs_its_grid():
    geometry, _ = SimulationSettings(phantom="torso", size=16).scanner()
    with pytest.raises(InputError, match="both a geometry and a 3D grid"):
        simulate("torso", geometry=geometry)
