from dataclasses import replace

import numpy as np
import pytest
import torch

import learned_motion as lm
from learned_motion.solvers import budget


class Bump(lm.MotionModel):
    """The motion of the test scans, from its formula."""

    def __init__(self, grid, sizes):
        self.grid, self.sizes = grid, sizes

    def to_reference(self, points, state):
        grid = self.grid
        voxels = (points.numpy() - grid.origin) @ np.array(grid.direction) / grid.spacing
        bump = np.prod(1 - (2 * voxels / (np.array(grid.shape) - 1) - 1) ** 2, 1, keepdims=True)
        mm = np.multiply((1, -0.5, 0.3)[: grid.ndim], grid.spacing) @ np.array(grid.direction).T
        return points.numpy() + self.sizes[state.gate] * bump * mm


def without_fields(study):
    return replace(study, gates=[replace(gate, motion=None) for gate in study.gates])


@pytest.mark.parametrize("method", ["mmlem", "mlem"])
def test_a_model_gives_what_its_fields_give_whether_gates_are_held_or_not(
    scan, method, difference, monkeypatch
):
    study, model = scan.study(factors=True), Bump(scan.grid, (0, 1.5, -2))
    keys = {"check": False} if method == "mmlem" else {}
    given = lm.reconstruct(study, method, "given", iterations=2, **keys)
    for held in (8, 1):
        monkeypatch.setattr(budget, "HELD_GATES", held)
        found = lm.reconstruct(without_fields(study), method, model, iterations=2)
        assert difference(found.gates, given.gates) < 1e-3
        for name, image in given.uncorrected.items():
            assert difference(found.uncorrected[name], image) < 1e-3


def test_a_model_is_stored_as_its_samples(flat, tmp_path):
    study, model = flat.study(), Bump(flat.grid, (0, 1.5, -2))
    result = lm.reconstruct(without_fields(study), motion=model, iterations=1)
    assert result.motion_model is model
    stored = lm.load_result(result.save(tmp_path / "out"))
    assert stored.motion.displacement.allclose(
        torch.stack([g.motion for g in study.gates]), 0, 1e-4
    )
    points, state = torch.tensor([[1.0, -3.0]]), lm.State(gate=2)
    moved = stored.motion_model.to_reference(points, state)
    assert np.allclose(moved, model.to_reference(points, state), atol=0.05)
    again = lm.reconstruct(without_fields(study), motion=stored.motion, iterations=1)
    assert again.image.allclose(result.image, atol=1e-3)


def test_a_variational_method_takes_a_model(flat):
    study, model = flat.study(), Bump(flat.grid, (0, 1.5, -2))
    given = lm.reconstruct(study, "lddmm", "given", check=False, iterations=2)
    found = lm.reconstruct(without_fields(study), "lddmm", model, iterations=2)
    assert found.image.allclose(given.image, atol=1e-2)


def test_a_state_is_not_resumed_with_another_motion(flat, tmp_path):
    keys = {"state_folder": tmp_path, "resume": True, "iterations": 1}
    lm.reconstruct(flat.study(), motion=Bump(flat.grid, (0, 1.5, -2)), **keys)
    with pytest.raises(lm.InputError, match="another motion"):
        lm.reconstruct(flat.study(), motion=Bump(flat.grid, (0, 1, -2)), **keys)
