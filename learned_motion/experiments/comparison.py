"""Scoring motion by the image that plain M-ML-EM makes with it.

Every figure here is taken at the iteration that is best against the truth, so that it depends
on the motion alone, and on no prior, filter or stopping rule.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from learned_motion.core.motion import Motion
from learned_motion.core.study import Study
from learned_motion.experiments.metrics import psnr
from learned_motion.experiments.simulation import Simulation
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.plan import Plan
from learned_motion.solvers.settings import SolverSettings

_MOST_ITERATIONS = 300
# PSNR rises to one peak, so a few iterations without a new best show that it has passed.
_PATIENCE = 2


class Best(NamedTuple):
    """The highest PSNR in dB, and the iteration that reached it."""

    psnr: float
    iterations: int


@dataclass(frozen=True)
class Baselines:
    """The ends of the scale: gate 0 alone, and all the counts of a patient who keeps still."""

    gate0_only: Best
    no_motion: Best

    @classmethod
    def of(cls, simulation: Simulation) -> "Baselines":
        study, truth = simulation.study, simulation.truth[0]
        alone = replace(study, gates=study.gates[:1])
        return cls(best_psnr(alone, None, truth), best_psnr(_summed(simulation.still), None, truth))

    def share(self, best: Best) -> float:
        return share_of_gain(best.psnr, self.gate0_only.psnr, self.no_motion.psnr)


def compare(simulation: Simulation, motion: Motion) -> tuple[dict[str, Best], float]:
    """Return the figures of the paper's experiment for an estimated motion, and its share."""
    study, truth = simulation.study, simulation.truth[0]
    baselines, learned = Baselines.of(simulation), best_psnr(study, motion, truth)
    figures = {
        "gate0_only": baselines.gate0_only,
        "ungated": best_psnr(_summed(study), None, truth),
        "learned_motion": learned,
        "true_motion": best_psnr(study, simulation.motion, truth),
        "no_motion": baselines.no_motion,
    }
    return figures, baselines.share(learned)


def best_psnr(study: Study, motion: Motion | None, truth: Tensor) -> Best:
    """Run plain M-ML-EM with the motion, or with none, against the reference gate's truth."""
    settings = SolverSettings(action=motion.action if motion else "intensity")
    data = GatedData.load(study, settings, subsets=1)
    data.move_mu_maps(motion)
    model = JointModel(data, motion)
    passes = Plan(_MOST_ITERATIONS, 1).iterate(model, label="Finding the best iteration")
    best = Best(-math.inf, 0)
    for iteration, (template, _) in enumerate(passes, 1):
        value = psnr(model.crop(template), truth)
        if value > best.psnr:
            best = Best(value, iteration)
        elif iteration >= best.iterations + _PATIENCE:
            break
    return best


def share_of_gain(corrected: float, gate0_only: float, no_motion: float) -> float:
    """Return how far a PSNR lies from that of gate 0 alone (0) to that with no motion (1).

    >>> share_of_gain(22.0, gate0_only=20.0, no_motion=22.5)
    0.8
    """
    gain = no_motion - gate0_only
    return (corrected - gate0_only) / gain if gain > 0 else math.nan


def _summed(study: Study) -> Study:
    """Add a simulation's gates into one. Without motion that gives the same iterates, faster."""
    backgrounds = [gate.background for gate in study.gates if gate.background is not None]
    total = replace(
        study.gates[0],
        data=np.sum([np.asarray(gate.sinogram) for gate in study.gates], axis=0),
        duration=sum(gate.duration for gate in study.gates),
        background=np.sum(np.asarray(backgrounds), axis=0) if backgrounds else None,
    )
    return replace(study, gates=(total,))
