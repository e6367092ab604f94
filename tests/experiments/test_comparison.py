import json
from dataclasses import replace

import numpy as np
import pytest
import torch

from learned_motion.core.motion import Motion
from learned_motion.experiments.comparison import Baselines, best_psnr, share_of_gain
from learned_motion.experiments.simulation import simulate
from learned_motion.io.study.any_study import load_study


def test_the_outside_derenzo_baselines_are_reproduced(cases):
    folder = cases / "derenzo"
    study, stated = load_study(folder / "study.yaml"), (folder / "baselines.json").read_text()
    truth, fields = (
        torch.from_numpy(np.load(folder / name)).float()
        for name in ("truth.npy", "true_motion.npy")
    )
    expected = json.loads(stated)
    found = {
        "gate0_only": best_psnr(replace(study, gates=study.gates[:1]), None, truth),
        "true_motion": best_psnr(study, Motion.from_voxels(study.grid, fields), truth),
    }
    for name, best in found.items():
        assert best.psnr == pytest.approx(expected[name]["psnr"], abs=0.03)
        assert best.iterations == pytest.approx(expected[name]["iterations"], abs=2)
    ends = (expected[name]["psnr"] for name in ("gate0_only", "no_motion"))
    assert share_of_gain(found["true_motion"].psnr, *ends) == pytest.approx(0.96, abs=0.015)


def test_the_true_motion_of_the_torso_earns_a_share_and_none_does_not():
    simulation = simulate("torso", size=24, gates=3, counts=3e4, durations=(40, 60, 80))
    study, truth, baselines = simulation.study, simulation.truth[0], Baselines.of(simulation)
    gate_by_gate = best_psnr(simulation.still, None, truth)
    assert baselines.no_motion == pytest.approx(gate_by_gate, abs=1e-3)
    corrected = baselines.share(best_psnr(study, simulation.motion, truth))
    assert corrected > max(0.5, baselines.share(best_psnr(study, None, truth)) + 0.15)
