"""Every method on one draw of a simulation."""

import hashlib
import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from importlib import import_module
from pathlib import Path
from statistics import median
from typing import Any

import torch
from torch import Tensor

import learned_motion as lm
from benchmarks.motion import elastix
from learned_motion.core.atomic import atomic_file
from learned_motion.core.motion import Motion
from learned_motion.experiments import metrics
from learned_motion.experiments.comparison import Baselines, best_psnr, share_of_gain
from learned_motion.experiments.simulation import Simulation, simulate
from learned_motion.motion.estimators.chain import Chain, make_estimator
from learned_motion.motion.estimators.refinement import Refinement
from learned_motion.motion.settings import MotionSettings
from learned_motion.networks.weights import shipped_weights

Row = dict[str, float]

OURS = {
    "network alone": {"refine": False},
    "default": {},
    "`motion=iterative`": {"motion": "iterative"},
}
# Only the motion is scored, so the final image is given the least work that it can take.
_MOTION_ONLY = {"prior": "none", "iterations": 1, "uncorrected": False}
# A stored row holds until one of these changes; our own rows, until any of the package does.
_SHARED_MODULES = (
    *(f"data_synth.{name}" for name in ("phantom", "derenzo", "torso")),
    *(
        f"learned_motion.experiments.{name}"
        for name in ("simulation", "simulation_settings", "metrics", "comparison")
    ),
)
_SHORTEST_TIMING = 0.3
_TURNS = 3


@dataclass(frozen=True)
class Draw:
    """One simulation. With a `store`, its rows are kept there and reused while they are valid."""

    phantom: str
    seed: int
    size: int | None = None
    weights: Path | None = None
    store: Path | None = None

    @cached_property
    def simulation(self) -> Simulation:
        return simulate(self.phantom, self.seed, size=self.size)

    @cached_property
    def _peer_images(self) -> Tensor:
        return elastix.PREPARATIONS[self.phantom].images(self.simulation.study)

    def accuracy(self) -> dict[str, Row]:
        """Return the figures of each method, by its name."""
        weights = self.weights or shipped_weights(self.simulation.study.grid.ndim)
        ours = _digest(*sorted(Path(lm.__file__).parent.rglob("*.py")), weights)
        rows = {
            name: self._kept(f"{name} {ours}", partial(self._score, partial(self._ours, options)))
            for name, options in OURS.items()
        }
        peer = _digest(Path(elastix.__file__))
        for name, setting in elastix.LEADING[self.phantom].items():
            find = partial(self._elastix, setting)
            rows[name] = self._kept(f"{name} {peer}", partial(self._score, find))
        rows["the truth"] = self._kept("truth", lambda: self._score(lambda: self.simulation.motion))
        ends = self._kept("baselines", self._baselines)
        return {n: row | {"share": share_of_gain(row["psnr"], **ends)} for n, row in rows.items()}

    def times(self) -> dict[str, Row]:
        """Time each registration of the pair that moves most, on elastix's images. Never kept."""
        simulation, settings = self.simulation, elastix.LEADING[self.phantom]
        grid = simulation.study.grid
        gate = int(simulation.motion.displacement.flatten(1).norm(dim=1).argmax())
        moving, fixed = self._peer_images[0], self._peer_images[gate]
        work: dict[str, Callable[[], Tensor]] = {}
        ways = (
            MotionSettings(refine=False, weights=self.weights),
            MotionSettings(weights=self.weights),
            MotionSettings(kind="iterative"),
        )
        for name, way in zip(OURS, ways, strict=True):
            estimator = make_estimator(way, grid.ndim)
            work[name] = partial(pair_field, estimator, moving, fixed, grid)
        for name, setting in settings.items():
            work[name] = partial(elastix.register, moving, fixed, grid.spacing, setting)
        return _timed_in_turns(work)

    def _ours(self, options: dict[str, Any]) -> Motion:
        weights = None if "motion" in options else self.weights
        study = self.simulation.study
        return lm.reconstruct(study, weights=weights, **options, **_MOTION_ONLY).motion

    def _elastix(self, setting: elastix.Setting) -> Motion:
        return elastix.find_motion(self.simulation.study, self._peer_images, setting)

    def _score(self, find: Callable[[], Motion]) -> Row:
        simulation, motion = self.simulation, find()
        row = {
            "psnr": best_psnr(simulation.study, motion, simulation.truth[0]).psnr,
            "field_error": metrics.field_error(motion, simulation.motion, simulation.truth),
            "folded": metrics.folded_voxels(motion),
        }
        if simulation.lesions.numel():
            row["lesion_error"] = metrics.lesion_error(
                motion, simulation.motion, simulation.lesions
            )
        return row

    def _baselines(self) -> Row:
        return {name: best.psnr for name, best in vars(Baselines.of(self.simulation)).items()}

    def _kept(self, label: str, compute: Callable[[], Row]) -> Row:
        """Reuse a row made with the same label, phantoms and scoring, or else compute it."""
        if self.store is None:
            return compute()
        shared = _digest(*(Path(import_module(name).__file__) for name in _SHARED_MODULES))
        key = hashlib.sha256(f"{label} {self.size} {shared}".encode()).hexdigest()[:16]
        path = self.store / f"{self.phantom}-{self.seed}-{key}.json"
        if not path.exists():
            with atomic_file(path) as draft:
                draft.write_text(json.dumps(compute()))
        return json.loads(path.read_text())


def pair_field(chain: Chain, moving: Tensor, fixed: Tensor, grid: lm.Grid) -> Tensor:
    """Run the deformable stages alone, which is the work that elastix's B-splines do."""
    deformable = Chain([it for it in chain.stages if it is chain.first or type(it) is Refinement])
    found = deformable.estimate(torch.stack([fixed, moving]), grid, 0)
    return found.inverse().field_on(grid, lm.State(gate=1))


def _timed_in_turns(work: dict[str, Callable[[], Tensor]]) -> dict[str, Row]:
    """Return each call's median times. Taking turns lets a busy host slow all of them alike."""
    for call in work.values():
        call()
    turns = [{name: _timed(call) for name, call in work.items()} for _ in range(_TURNS)]
    return {
        name: {clock: median(turn[name][clock] for turn in turns) for clock in ("wall", "cpu")}
        for name in work
    }


def _timed(work: Callable[[], object]) -> Row:
    """Return the mean wall and CPU seconds of a call."""
    wall, cpu, calls = time.perf_counter(), time.process_time(), 0
    while time.process_time() - cpu < _SHORTEST_TIMING:
        work()
        calls += 1
    return {
        "wall": (time.perf_counter() - wall) / calls,
        "cpu": (time.process_time() - cpu) / calls,
    }


@cache
def _digest(*paths: Path) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
