import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import learned_motion as lm
from learned_motion.acquisitions.cylindrical.geometry import CylindricalGeometry, Scanner, Segment
from learned_motion.operators.projector import make_projector
from learned_motion.solvers import budget
from learned_motion.solvers.em.cropping import patient_box
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.preparation import load_data
from learned_motion.solvers.em.settings import MmlemSettings
from learned_motion.solvers.settings import SolverSettings

_CYLINDER = CylindricalGeometry(Scanner(2, 144, 400.0, 20.0), (Segment(-1, 1, 3),), 72, 61, 10.0)
_SCANNERS = {
    "cylinder": (_CYLINDER, _CYLINDER.centred_grid((3, 60, 60), (10.0,) * 3)),
    "parallel": (
        lm.ParallelGeometry(tuple(np.arange(72) * np.pi / 72), 85, 10.0),
        lm.Grid((60, 60), (10.0, 10.0)),
    ),
}


def _disc(grid, y, x, radius):
    rows, columns = np.indices((60, 60))
    return torch.tensor(np.hypot(rows - y, columns - x) < radius).float().expand(grid.shape)


def _study(scanner="cylinder", marker=0.0, bed=0.0):
    """A body off the centre that moves by a voxel, with a marker far away and a bed beneath."""
    geometry, grid = _SCANNERS[scanner]
    project, gates = make_projector(geometry, grid), []
    image = _disc(grid, 26, 32, 9) + 3 * _disc(grid, 24, 30, 3) + marker * _disc(grid, 30, 8, 1.5)
    mu_map = 0.096 * _disc(grid, 26, 32, 9) + bed * _disc(grid, 48, 30, 3)
    for step in (0, 1):
        trues = project(image.roll(-step, -1)) * (-0.1 * project(mu_map.roll(-step, -1))).exp()
        background, field = torch.ones_like(trues), torch.zeros(grid.ndim, *grid.shape)
        field[-1] = 10 * step
        counts = np.random.default_rng(step).poisson(2 * trues + background)
        gates.append(lm.Gate(counts, geometry, 2.0, background=background, motion=field))
    return lm.Study(gates, grid, mu_map=mu_map), image


@pytest.mark.parametrize("scanner", _SCANNERS)
def test_a_cropped_run_is_as_good_and_lies_on_the_whole_grid(scanner):
    study, truth = _study(scanner)
    part, whole = (lm.reconstruct(study, motion="given", crop=crop) for crop in (True, False))
    assert np.diff(part.details["box"]).prod() < 0.35 * 60**2
    assert part.grid == whole.grid
    assert part.motion.displacement.equal(whole.motion.displacement)
    assert part.image.dist(truth) < 1.05 * whole.image.dist(truth)
    pairs = (part.gates, whole.gates), *zip(*(it.uncorrected.values() for it in (part, whole)))  # noqa: B905
    assert all(ours.dist(theirs) < 0.05 * theirs.norm() for ours, theirs in pairs)


def test_the_box_holds_a_faint_marker_and_the_bed():
    plain, marked, bedded = (
        patient_box(_study(**extra)[0], SolverSettings())
        for extra in ({}, {"marker": 0.3}, {"bed": 0.02})
    )
    assert 8 not in plain.columns and 8 in marked.columns
    assert 50 not in plain.rows and 50 in bedded.rows


def test_nothing_is_cropped_where_that_would_change_the_image():
    class Tilted(CylindricalGeometry):
        def projector(self, grid, **options):
            return (1 + grid.shape[-1] / 100) * super().projector(grid, **options)

    study, _ = _study()
    geometry = Tilted(**vars(_CYLINDER))
    unmodelled = [replace(gate, data=gate.data + 9, background=None) for gate in study.gates]
    for gates in ([replace(gate, geometry=geometry) for gate in study.gates], unmodelled):
        assert patient_box(replace(study, gates=gates), SolverSettings()) is None


def test_large_studies_are_cropped_unless_an_older_state_is_resumed(monkeypatch, tmp_path):
    monkeypatch.setattr(budget, "AMPLE_VOXELS", 1000)
    study, _ = _study("parallel")

    def is_cropped(**options):
        options |= {"iterations": 1, "uncorrected": False, "state_folder": tmp_path}
        return "box" in lm.reconstruct(study, motion="none", **options).details

    assert is_cropped() and is_cropped(resume=True)
    assert not is_cropped(prior="none") and not is_cropped(crop=False)
    for path in tmp_path.iterdir():
        with safe_open(path, "pt") as file:
            header = json.loads(file.metadata()["state"])
        del header["settings"]["crop"]
        save_file(load_file(path), path, {"state": json.dumps(header)})
    assert not is_cropped(resume=True)


def test_cropping_keeps_the_smoothing_under_a_heavy_background():
    study, _ = _study()
    random, gates = np.random.default_rng(0), []
    for gate in study.gates:
        counts = random.poisson(30 * gate.data + 300)
        gates.append(replace(gate, data=counts, background=30 * gate.background + 300))
    study, weights = replace(study, gates=gates), []
    for crop in (True, False):
        found = lm.reconstruct(study, motion="given", crop=crop, iterations=1, uncorrected=False)
        assert ("box" in found.details) == crop
        part = patient_box(study, SolverSettings()).of_study(study) if crop else study
        seen = JointModel(load_data(part, MmlemSettings())).total_sensitivity
        weights.append(found.details["strength"] * float(seen[seen > 0].mean().sqrt()))
    assert weights[0] == pytest.approx(weights[1], rel=0.03)
