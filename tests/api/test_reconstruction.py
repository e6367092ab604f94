import json
import subprocess
import sys
from dataclasses import replace

import pytest
import torch

import learned_motion as lm
from learned_motion.solvers.methods import METHODS

QUICK = {"prior": "none", "iterations": 2}


@pytest.fixture(scope="module")
def study():
    return lm.simulate("derenzo", size=24, gates=2).study_with_motion


def test_a_saved_result_opens_whole(study, tmp_path):
    result = lm.reconstruct(study, motion="given", check=False, action="mass", **QUICK)
    result = replace(
        result,
        extras={"single": result.image[None], "flat": result.image},
        notes=("A note.",),
        on_ct=result.gates[1],
        metadata={"PatientPosition": "FFS", "PatientName": "Hidden^Name"},
    )
    loaded = lm.load_result(result.save(tmp_path / "out"))
    for name in ("image", "gates", "uncorrected", "extras", "on_ct"):
        torch.testing.assert_close(getattr(loaded, name), getattr(result, name), rtol=0, atol=0)
    torch.testing.assert_close(loaded.motion.displacement, result.motion.displacement)
    for name in ("grid", "method", "checks", "notes", "convergence", "details", "durations"):
        assert getattr(loaded, name) == getattr(result, name)
    assert (loaded.motion.action, loaded.metadata["PatientPosition"]) == ("mass", "FFS")
    for name in ("result.json", "report.html", "config.yaml"):
        assert "Hidden" not in (tmp_path / "out" / name).read_text()


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format_version": 2}, "Upgrade"), ({"grid": None}, "damaged"), ({"gates": 3}, "shape")],
)
def test_a_newer_or_damaged_result_is_refused(study, tmp_path, change, message):
    path = lm.reconstruct(study, "fbp", "none").save(tmp_path) / "result.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(lm.InputError, match=message):
        lm.load_result(tmp_path)


def test_a_network_of_ones_own_proposes_the_motion(study):
    class OnePixel(torch.nn.Module):
        def forward(self, moving, fixed):
            return torch.ones(len(moving), 2, *moving.shape[2:])

    result = lm.reconstruct(study, network=OnePixel(), refine=False, check=False, **QUICK)
    middle = result.motion.displacement[1, :, 8:16, 8:16]
    assert middle.abs().min() > 0
    assert middle.std() < 1e-3 * middle.abs().mean()
    assert result.provenance.weights is None


def test_values_that_are_not_finite_are_an_error(study, monkeypatch):
    def diverge(*arguments):
        result = fbp.solve(*arguments)
        return replace(result, image=result.image / 0)

    fbp = METHODS["fbp"]
    monkeypatch.setitem(METHODS, "fbp", replace(fbp, solve=diverge))
    with pytest.raises(lm.SolverError, match="not finite"):
        lm.reconstruct(study, "fbp", "none")


def test_every_public_name_exists():
    assert [getattr(lm, name).__name__ for name in lm.__all__] == lm.__all__
    assert not hasattr(lm, "reconstuct")


def test_the_command_imports_no_training_library(study, tmp_path):
    arguments = ["reconstruct", f"study={lm.save_study(study, tmp_path)}", f"out={tmp_path}/out"]
    script = f"""
import sys
from learned_motion.cli.main import main
assert main({arguments} + ["prior=none", "iterations=1"]) == 0
assert not {{"pytorch_lightning", "monai", "voxelmorph", "wandb"}} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
