"""What the papers' experiments share: running a method, and setting its figures beside theirs."""

import hashlib
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from learned_motion.api.reconstruction import reconstruct
from learned_motion.experiments.metrics import nrmse, psnr, ssim
from learned_motion.experiments.papers.scans import Protocol, StudyWithTruth
from learned_motion.experiments.papers.store import Store, Values

PSNR, SSIM, NRMSE, SECONDS = "PSNR (dB)", "SSIM", "NRMSE", "CPU time (s)"
_METRICS = {PSNR: psnr, SSIM: ssim, NRMSE: nrmse}

_QUICK_SIZE = 32
_QUICK = {"iterations": 3, "levels": 1}
_TV_FACTOR = 2**0.5
_MOST_TV_TRIALS = 12

# A paper's figures for one run: by quantity, one value or one for each gate.
Published = Mapping[str, Sequence[float]]


class Row(NamedTuple):
    """One quantity of one run, here and in the paper."""

    run: str
    quantity: str
    here: Sequence[float]
    paper: Sequence[float] = ()


@dataclass
class Outcome:
    """An experiment's table, its series of images by name, and its curves."""

    title: str
    rows: list[Row] = field(default_factory=list)
    pictures: dict[str, Tensor] = field(default_factory=dict)
    curves: dict[str, list[float]] = field(default_factory=dict)

    def add(self, name: str, run: "Run", paper: Published | None = None) -> None:
        """Record a run's PSNR, SSIM and whatever else the paper gives for it."""
        paper = paper or {}
        for quantity, metric in _METRICS.items():
            if quantity != NRMSE or quantity in paper:
                here = list(map(metric, run.gates, run.truth))
                self.rows.append(Row(name, quantity, here, paper.get(quantity, ())))
        if SECONDS in paper:
            self.rows.append(Row(name, SECONDS, [run.seconds], paper[SECONDS]))
        self.pictures[name] = run.gates
        self.curves[name] = run.objective


class Run(NamedTuple):
    """A reconstruction, what it should have been, and its CPU time."""

    gates: Tensor
    extras: Mapping[str, Tensor]
    objective: list[float]
    truth: Tensor
    seconds: float

    @property
    def psnr(self) -> float:
        """The mean over the gates."""
        return sum(map(psnr, self.gates, self.truth)) / len(self.truth)


@dataclass(frozen=True)
class Bench:
    """The choices that hold for all of a paper's experiments.

    Attributes:
        quick: use tiny images and few iterations, which shows only that everything runs.
        size: pixels across the images, in place of the paper's.
        store: keeps each run as soon as it is finished.
    """

    seed: int = 0
    quick: bool = False
    size: int | None = None
    motion: Literal["learned", "iterative"] = "learned"
    store: Store = field(default_factory=Store)

    @property
    def pixels(self) -> int | None:
        return self.size or (_QUICK_SIZE if self.quick else None)

    def scan(self, protocol: Protocol) -> StudyWithTruth:
        return protocol.scan(self.seed, self.pixels)

    def run(self, scan: StudyWithTruth, method: str, **options: Any) -> Run:
        shortened = _QUICK if self.quick and method != "fbp" else {}
        motion = "none" if method in ("fbp", "tv", "tv_time") else self.motion
        options = {"motion": motion, "seed": self.seed, **shortened, **options}

        def compute() -> Values:
            started = time.process_time()
            result = reconstruct(scan.study, method, **options)
            return {
                "seconds": torch.tensor(time.process_time() - started),
                "gates": result.gates,
                "objective": torch.tensor(result.convergence.get("objective", [])),
                **result.extras,
            }

        data = b"".join(np.asarray(gate.sinogram).tobytes() for gate in scan.study.gates)
        name = f"{method} {sorted(options.items())} on {hashlib.sha256(data).hexdigest()}"
        values = self.store.get(name, compute)
        seconds, gates, objective = map(values.pop, ("seconds", "gates", "objective"))
        return Run(gates, values, objective.tolist(), scan.truth, float(seconds))

    def best_tv(self, scan: StudyWithTruth, method: str = "tv", **options: Any) -> Run:
        """Run a method with the weight of total variation that is best against the truth."""

        def attempt(weight: float) -> Run:
            return self.run(scan, method, prior_weight=weight, **options)

        best, weight = attempt(1.0), 1.0
        for factor in (_TV_FACTOR, 1 / _TV_FACTOR):
            for _ in range(0 if self.quick else _MOST_TV_TRIALS):
                if (trial := attempt(weight * factor)).psnr <= best.psnr:
                    break
                best, weight = trial, weight * factor
            if weight != 1:
                break
        return best


Experiment = Callable[[Bench], Outcome]


class Paper(NamedTuple):
    """A paper, what to keep in mind when comparing with it, and its experiments by name."""

    citation: str
    remarks: str
    experiments: Mapping[str, Experiment]
