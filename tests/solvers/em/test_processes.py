"""Whole commands in processes of their own. Ranks talk over the loopback interface only."""

import itertools
import json
import multiprocessing
import os
import signal
import socket
import subprocess
import sys

import pytest
import torch
from torch import distributed

from learned_motion.acquisitions.events import scratch
from learned_motion.cli.main import main
from learned_motion.experiments.listmode.files import write_list_mode_simulation
from learned_motion.experiments.listmode.simulation import simulate_events
from learned_motion.io.formats.images import load_image
from learned_motion.io.study.writer import save_study
from learned_motion.solvers.em import priors, state

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")

_ENVIRONMENT = {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}

_SEVERAL_COMMANDS = """
import json, os, sys
import pytest, torch
from torch import distributed
import learned_motion as lm
from learned_motion.cli.main import main
from learned_motion.acquisitions.events import scratch
from learned_motion.solvers import budget
from learned_motion.solvers.ranks import joined_ranks

commands, paths = map(json.loads, sys.argv[1:])
own = lm.load_study(paths[int(os.environ["RANK"])])
alone = lm.reconstruct(own, "mlem", iterations=2)
distributed.init_process_group("gloo")

# A process group of the program's own is no request to divide the gates.
assert lm.reconstruct(own, "mlem", iterations=2).gates.equal(alone.gates)
assert lm.reconstruct(paths[0], "mlem", iterations=2, distributed=True).details["ranks"] == 2
scratch.HELD_EVENTS = 30_000
for command in commands:
    assert main(command) == 0

# A large study's motion comes from the trial.
budget.AMPLE_VOXELS = 0
torch.set_num_threads(1)
one, two = (lm.reconstruct(paths[0], iterations=1, distributed=both) for both in (False, True))
assert one.motion.displacement.abs().max() > 1
torch.testing.assert_close(two.motion.displacement, one.motion.displacement, atol=1e-2, rtol=0)

def refuse():
    raise lm.InputError("refused")

with joined_ranks() as ranks:
    os.sched_getaffinity = lambda _: range(8)
    torch.set_num_threads(1)
    assert ranks.once(lambda: (ranks.rank, torch.get_num_threads()), gate=3) == (1, 2)
    assert torch.get_num_threads() == 1
    with pytest.raises(lm.InputError, match="refused"):
        ranks.once(refuse)
distributed.destroy_process_group()
"""


@pytest.fixture
def command(flat, tmp_path):
    """A command without its `out=`, whose only penalised passes are those of the final image."""
    study = save_study(flat.study(factors=True), tmp_path / "study")
    return ["reconstruct", f"study={study}", "motion=given", "iterations=5", "threads=1"]


@pytest.fixture
def start_doomed():
    """Fork a command. Unless it is rank 0 of a job, it is killed in its third penalised pass."""
    started = []

    def run(command, environment):
        os.environ.update(environment)
        torch.set_num_threads(1)  # OpenMP's threads do not survive a fork.
        passes, real = itertools.count(1), priors.penalised_pass

        def doomed(*arguments):
            if next(passes) == 3 and environment.get("RANK") != "0":
                os.kill(os.getpid(), signal.SIGKILL)
            return real(*arguments)

        priors.penalised_pass, state.SECONDS_BETWEEN_SAVES = doomed, 0
        sys.exit(main(command))

    def start(*arguments):
        started.append(multiprocessing.get_context("fork").Process(target=run, args=arguments))
        started[-1].start()
        return started[-1]

    yield start
    for process in started:
        process.kill()


def _status(process):
    process.join(600)
    return process.exitcode


def _image(out, name="gates"):
    return load_image(out / f"{name}.nii.gz").values


def _record(out):
    return json.loads((out / "result.json").read_text())


def test_two_ranks_give_the_image_of_one_process(flat, volume, tmp_path, difference, monkeypatch):
    studies = {
        "2D": flat.study(factors=True),
        "3D": volume.study(factors=True),
        "one gate": flat.study([1], [0]),
    }
    paths = {name: save_study(study, tmp_path / name) for name, study in studies.items()}
    simulated = simulate_events(size=16, counts=8e4, durations=[24], scatter=False, heart=True)
    write_list_mode_simulation(simulated, tmp_path / "events")
    with (events := tmp_path / "events/study.yaml").open("a") as file:
        file.write("frames: [0, 12, 24]\nmu_map_matches: reference\n")
    monkeypatch.setattr(scratch, "HELD_EVENTS", 30_000)
    jobs = [
        [f"study={paths['2D']}", "reference=1", "n_outer=2", "iterations=3"],
        [f"study={paths['3D']}", "motion=given", "iterations=3"],
        [f"study={paths['3D']}", "motion=given", "iterations=2", "prior=tv"],
        [f"study={paths['2D']}", "method=mlem"],
        [f"study={paths['one gate']}", "prior=gaussian"],
        [f"study={events}", "iterations=2", "n_outer=1", "n_init=6"],
    ]

    def commands(name):
        return [["reconstruct", *job, f"out={tmp_path / name}{n}"] for n, job in enumerate(jobs)]

    (tmp_path / "script.py").write_text(_SEVERAL_COMMANDS)
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    script = [tmp_path / "script.py", json.dumps(commands("two"))]
    script.append(json.dumps([str(paths["2D"]), str(paths["one gate"])]))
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


def test_a_killed_run_resumes_to_the_same_image(command, start_doomed, tmp_path):
    cut, whole = tmp_path / "cut", tmp_path / "whole"
    assert _status(start_doomed([*command, f"out={cut}"], {})) == -signal.SIGKILL
    assert not cut.exists()
    assert (tmp_path / "cut.state/image.state.safetensors").exists()

    assert main([*command, f"out={cut}", "resume=true"]) == 0
    assert main([*command, f"out={whole}"]) == 0
    assert _image(cut).equal(_image(whole))
    assert _record(cut)["notes"] == []
    assert not (tmp_path / "cut.state").exists()


def test_a_rank_that_dies_ends_the_job_with_an_error_and_no_result(
    command, start_doomed, tmp_path, difference, capfd
):
    # The test stands in for torchrun, which would end the survivor before that could speak.
    listener, out = socket.create_server(("127.0.0.1", 0)), tmp_path / "out"
    host, port = listener.getsockname()
    job = {"WORLD_SIZE": "2", "MASTER_ADDR": host, "MASTER_PORT": str(port)}
    job |= {"TORCHELASTIC_USE_AGENT_STORE": "True", **_ENVIRONMENT}
    ranks = [start_doomed([*command, f"out={out}"], job | {"RANK": rank}) for rank in "01"]
    _store = distributed.TCPStore(host, port, is_master=True, master_listen_fd=listener.detach())
    assert list(map(_status, ranks)) == [1, -signal.SIGKILL]
    assert "Error: Rank 0 lost contact with another rank" in capfd.readouterr().err
    assert {path.name for path in tmp_path.iterdir()} == {"study", "out.state"}

    assert main([*command, f"out={out}", "resume=true"]) == 0
    assert main([*command, f"out={tmp_path / 'whole'}"]) == 0
    assert _record(out)["notes"] == []
    assert difference(_image(out), _image(tmp_path / "whole")) < 1e-4
