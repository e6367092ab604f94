"""Whole commands in processes of their own. Ranks talk over the loopback interface only."""

import json
import os
import signal
import socket
import subprocess
import sys

import pytest
from torch import distributed

from learned_motion.cli.main import main
from learned_motion.io.images import load_image
from learned_motion.io.study_writer import save_study

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")

_ENVIRONMENT = {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}

# Rank 1 of a job, or a process on its own, is killed in the middle of the final image.
_DOOMED = """
import os, signal, sys
from learned_motion.cli.main import main
from learned_motion.solvers.em import plan, state

def doomed(*arguments, passes=[], run=plan.penalised_pass):
    passes.append(1)
    if len(passes) == 3 and os.environ.get("RANK", "1") == "1":
        os.kill(os.getpid(), signal.SIGKILL)
    return run(*arguments)

plan.penalised_pass, state.SECONDS_BETWEEN_SAVES = doomed, 0
sys.exit(main(sys.argv[1:]))
"""

_SEVERAL_COMMANDS = """
import json, sys
from learned_motion.cli.main import main
from learned_motion.solvers.ranks import joined_ranks

with joined_ranks():
    for command in json.loads(sys.argv[1]):
        assert main(command) == 0
"""


@pytest.fixture
def command(flat, tmp_path):
    """A command without its `out=`, whose only penalised passes are those of the final image."""
    study = save_study(flat.study(factors=True), tmp_path / "study")
    return ["reconstruct", f"study={study}", "motion=given", "iterations=5"]


def _image(out, name="gates"):
    return load_image(out / f"{name}.nii.gz").values


def _record(out):
    return json.loads((out / "result.json").read_text())


def test_two_ranks_give_the_image_of_one_process(flat, volume, tmp_path, difference):
    studies = {
        "2D": flat.study(factors=True),
        "3D": volume.study(factors=True),
        "one gate": flat.study([1], [0]),
    }
    paths = {name: save_study(study, tmp_path / name) for name, study in studies.items()}
    jobs = [
        [f"study={paths['2D']}", "reference=1", "n_outer=2", "iterations=3"],
        [f"study={paths['3D']}", "motion=given", "iterations=3"],
        [f"study={paths['2D']}", "method=mlem"],
        [f"study={paths['one gate']}", "prior=gaussian"],
    ]

    def commands(name):
        return [["reconstruct", *job, f"out={tmp_path / name}{n}"] for n, job in enumerate(jobs)]

    (tmp_path / "script.py").write_text(_SEVERAL_COMMANDS)
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    script = [tmp_path / "script.py", json.dumps(commands("two"))]
    subprocess.run([*torchrun, *script], env=os.environ | _ENVIRONMENT, check=True, timeout=600)
    for number, command in enumerate(commands("one")):
        assert main(command) == 0
        one, two = (tmp_path / f"{name}{number}" for name in ("one", "two"))
        assert difference(_image(two), _image(one)) < 1e-4
        for name in _record(one)["uncorrected"]:
            assert difference(*(_image(out, f"uncorrected/{name}") for out in (two, one))) < 1e-4
        assert _record(two)["details"]["ranks"] == 2
        for name, curve in _record(one)["convergence"].items():
            assert _record(two)["convergence"][name] == pytest.approx(curve)
    assert _record(tmp_path / "two0")["self_check"][2]["verdict"] == "accepted"
    assert not list(tmp_path.glob("*.state"))


def test_a_killed_run_resumes_to_the_same_image(command, tmp_path):
    cut, whole = tmp_path / "cut", tmp_path / "whole"
    killed = subprocess.run([sys.executable, "-c", _DOOMED, *command, f"out={cut}"], timeout=600)
    assert killed.returncode == -signal.SIGKILL
    assert not cut.exists()
    assert (tmp_path / "cut.state/image.state.safetensors").exists()

    assert main([*command, f"out={cut}", "resume=true"]) == 0
    assert main([*command, f"out={whole}"]) == 0
    assert _image(cut).equal(_image(whole))
    assert _record(cut)["notes"] == []
    assert not (tmp_path / "cut.state").exists()


def test_a_rank_that_dies_ends_the_job_with_an_error_and_no_result(command, tmp_path, difference):
    # The test stands in for torchrun, which would end the survivor before that could speak.
    listener = socket.create_server(("127.0.0.1", 0))
    address, descriptor = listener.getsockname(), listener.detach()
    store = distributed.TCPStore(*address, is_master=True, master_listen_fd=descriptor)
    job = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(store.port)}
    job |= {"TORCHELASTIC_USE_AGENT_STORE": "True", **_ENVIRONMENT}
    out = tmp_path / "out"
    survivor, victim = (
        subprocess.Popen(
            [sys.executable, "-c", _DOOMED, *command, f"out={out}"],
            env=os.environ | job | {"RANK": rank},
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in "01"
    )
    try:
        message, _ = (process.communicate(timeout=600)[1] for process in (survivor, victim))
    finally:
        survivor.kill()
        victim.kill()
    assert (survivor.returncode, victim.returncode) == (1, -signal.SIGKILL)
    assert "lost contact with another rank" in message
    assert "Traceback" not in message
    assert {path.name for path in tmp_path.iterdir()} == {"study", "out.state"}

    assert main([*command, f"out={out}", "resume=true"]) == 0
    assert main([*command, f"out={tmp_path / 'whole'}"]) == 0
    assert _record(out)["notes"] == []
    assert difference(_image(out), _image(tmp_path / "whole")) < 1e-4
