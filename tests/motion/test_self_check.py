import json
from dataclasses import replace

import pytest
import torch
from torch import nn

import learned_motion as lm
from learned_motion.api.listmode.breaths import with_shallow_gates
from learned_motion.cli.main import main
from learned_motion.experiments.metrics import field_error, psnr
from learned_motion.motion.check import Advantage, Verdict
from learned_motion.motion.estimate import Estimate
from learned_motion.motion.models.base import gate_fields

QUICK = {"prior": "none", "iterations": 2, "uncorrected": False}


@pytest.fixture(scope="module")
def moving():
    return lm.simulate("derenzo", seed=3, size=64)


def verdicts(result):
    return [check.verdict for check in result.checks]


def test_a_wrong_field_is_rejected_and_reported(moving, tmp_path, capsys):
    study = moving.study_with_motion
    gates = list(study.gates)
    gates[2] = replace(gates[2], motion=-gates[2].motion)
    lm.save_study(replace(study, gates=tuple(gates)), tmp_path / "scan")
    out = tmp_path / "result"
    keys = [f"study={tmp_path / 'scan/study.yaml'}", f"out={out}", "motion=given", "iterations=2"]
    assert main(["reconstruct", *keys]) == 0

    checks = json.loads((out / "result.json").read_text())["self_check"]
    assert [c["verdict"] for c in checks] == ["reference", "accepted", "rejected", "accepted"]
    assert not lm.load_result(out).motion.displacement[2].any()
    sentence = "The motion given for gate 2 explains the counts worse"
    assert sentence in " ".join("".join(capsys.readouterr()).split())
    assert sentence in (out / "report.html").read_text()


def test_a_network_that_invents_motion_is_overruled(moving):
    class Inventor(nn.Module):
        def forward(self, moving, fixed):
            return torch.full((len(moving), 2, *moving.shape[2:]), 4.0)

    options = {"network": Inventor(), "refine": False, "n_outer": 1, **QUICK}
    checked = lm.reconstruct(moving.study, **options)
    assert verdicts(checked) == ["reference", *["rejected"] * 3]
    assert not checked.motion.displacement.any()
    unchecked = lm.reconstruct(moving.study, check=False, **options)
    assert verdicts(unchecked) == ["reference", *["unchecked"] * 3]
    assert unchecked.checks[1].mean_displacement_mm > 10


@pytest.mark.parametrize("refine", [True, False])
def test_real_motion_is_accepted_and_close_to_the_truth(moving, refine):
    result = lm.reconstruct(moving.study, refine=refine, **QUICK)
    assert verdicts(result) == ["reference", *["accepted"] * 3]
    still = lm.Motion.still(result.grid, 4)
    errors = [field_error(motion, moving.motion, moving.truth) for motion in (result.motion, still)]
    assert errors[0] < 0.25 * errors[1]
    assert min(check.min_jacobian for check in result.checks) > 0


@pytest.mark.parametrize(("phantom", "size"), [("derenzo", 48), ("torso", 24)])
def test_a_patient_who_keeps_still_is_not_harmed(phantom, size):
    still = lm.simulate(phantom, seed=4, size=size, gates=3, motion_scale=0)
    learned, none = (
        psnr(lm.reconstruct(still.study, motion=motion, uncorrected=False).image, still.truth[0])
        for motion in ("learned", "none")
    )
    assert learned == pytest.approx(none, abs=0.1)


def test_the_unit_of_the_data_changes_neither_the_motion_nor_its_score(moving):
    gates = tuple(replace(gate, data=gate.data / 1024) for gate in moving.study.gates)
    plain, scaled = (
        lm.reconstruct(study, **QUICK)
        for study in (moving.study, replace(moving.study, gates=gates))
    )
    assert field_error(scaled.motion, plain.motion, moving.truth) < 0.05
    assert scaled.checks[1].score == pytest.approx(plain.checks[1].score, rel=0.05)


def test_a_reference_too_faint_to_show_motion_is_refused_unless_nothing_moves():
    faint, still = (
        lm.simulate("derenzo", size=32, durations=(0.002, 60, 90), motion_scale=scale).study
        for scale in (1, 0)
    )
    with pytest.raises(lm.InputError, match=r"too few counts.*reference=2"):
        lm.reconstruct(faint, **QUICK)
    assert verdicts(lm.reconstruct(faint, reference=2, **QUICK))[1] == "accepted"
    assert not lm.reconstruct(still, **QUICK).motion.displacement.any()


@pytest.mark.parametrize(
    ("scores", "estimated", "rejected"),
    [
        ([6, -0.5, -1.5], True, (2,)),
        ([3, -0.5, -1.5], True, (1, 2)),
        ([1, 1, 1], True, (0, 1, 2)),
        ([-3, -1.5, 0], False, (0,)),
    ],
)
def test_the_rule_asks_more_of_estimated_motion_than_of_given(scores, estimated, rejected):
    advantages = {gate: Advantage(score, 1.0) for gate, score in enumerate(scores)}
    assert Verdict.of(advantages, estimated).rejected == rejected


def test_rejected_gates_follow_deeper_ones_unless_the_deepest_is_rejected():
    grid, depths = lm.Grid((4, 4, 4), (1.0,) * 3), [0, 0.1, 0.4, 0.5, 1.0]
    fields = torch.tensor([0, 9, 2.0, 9, 6.0]).view(5, 1, 1, 1, 1).repeat(1, 3, 4, 4, 4)
    verdict = Verdict({1: -2, 2: 3, 3: -2, 4: 9}, (1, 3))
    found = replace(Estimate.given(grid, fields), verdict=verdict)
    filled = with_shallow_gates(found, depths)
    assert gate_fields(filled, grid, 5)[:, 0, 0, 0, 0].tolist() == pytest.approx([0, 0.5, 2, 3, 6])
    assert filled.verdict == Verdict({2: 3, 4: 9})
    assert with_shallow_gates(found, [0, 0.1, 0.4, 1.2, 1.0]) is found
