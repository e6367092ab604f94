import json
from dataclasses import replace

import pytest
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import learned_motion as lm
from learned_motion.core.errors import InputError
from learned_motion.solvers.em import state
from learned_motion.solvers.em.state import SavedState


@pytest.fixture
def saves(monkeypatch):
    """Lists the records that are saved, and stops the run after the one in `saves.last`."""

    class Saves(list):
        last = None

    seen, save = Saves(), SavedState.save

    def watched(self, name, record, step=0):
        save(self, name, record, step)
        seen.append((name, step))
        if seen[-1] == seen.last:
            raise KeyboardInterrupt

    monkeypatch.setattr(SavedState, "save", watched)
    monkeypatch.setattr(state, "SECONDS_BETWEEN_SAVES", 0)
    return seen


@pytest.mark.parametrize(
    ("options", "stops"),
    [
        (
            {"motion": "iterative", "n_outer": 2, "iterations": 3},
            [("motion", 1), ("motion", 2), ("choice", 0), ("image", 2), ("image", 3)],
        ),
        ({"motion": "given", "prior": "gaussian", "iterations": 3}, [("motion", 1), ("image", 1)]),
        ({"method": "mlem"}, [("gates", 1), ("gates", 3)]),
    ],
    ids=["found motion", "given motion", "mlem"],
)
def test_a_run_that_is_stopped_again_and_again_repeats_no_work_and_ends_the_same(
    flat, tmp_path, saves, options, stops
):
    study = flat.study(factors=True)
    whole = lm.reconstruct(study, state_folder=tmp_path / "whole", **options)
    uninterrupted = saves.copy()
    saves.clear()
    for saves.last in stops:
        with pytest.raises(KeyboardInterrupt):
            lm.reconstruct(study, state_folder=tmp_path / "cut", resume=True, **options)
    resumed = lm.reconstruct(study, state_folder=tmp_path / "cut", resume=True, **options)
    assert saves == uninterrupted
    assert resumed.gates.equal(whole.gates)
    assert resumed.convergence == whole.convergence
    assert (resumed.checks, resumed.notes) == (whole.checks, whole.notes)


@pytest.mark.parametrize("method", ["mmlem", "mlem"])
def test_resuming_from_nothing_starts_afresh_and_says_so(flat, tmp_path, method):
    result = lm.reconstruct(flat.study(), method, "none", state_folder=tmp_path, resume=True)
    assert "no saved state" in result.notes[-1]


def test_a_state_that_does_not_belong_to_the_run_is_refused(flat, solve, tmp_path):
    def refused(message, study, **options):
        with pytest.raises(InputError, match=message):
            solve(study, state_folder=tmp_path, resume=True, **options)

    study = flat.study()
    solve(study, state_folder=tmp_path)
    refused("saved with prior=rdp, not prior=tv", study, prior="tv")
    refused("saved with motion.kind=given", study, motion="none")
    refused("another study", replace(study, mu_map=0.1 * flat.body, insist=["counts"]))
    refused("another study", flat.study(sizes=(0, 1, 1)))
    with pytest.raises(InputError, match="saved with method=mmlem"):
        lm.reconstruct(study, "mlem", "given", state_folder=tmp_path, resume=True)

    path = tmp_path / "choice.state.safetensors"
    with safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["state"])
    save_file({}, path, {"state": json.dumps(header | {"version": 3})})
    refused("newer learned-motion", study)
    path.write_bytes(path.read_bytes()[:50])
    refused("damaged", study)
    assert solve(study, state_folder=tmp_path).image.any()


def test_a_state_from_the_former_default_weights_resumes_with_todays(flat, tmp_path):
    options = {"refine": False, "check": False, "iterations": 1, "state_folder": tmp_path}
    former = lm.reconstruct(flat.study(), weights="pairwise", **options)
    for path in tmp_path.iterdir():
        with safe_open(path, "pt") as file:
            header = json.loads(file.metadata()["state"]) | {"version": 1}
        save_file(load_file(path), path, {"state": json.dumps(header)})
    assert lm.reconstruct(flat.study(), resume=True, **options).image.equal(former.image)
