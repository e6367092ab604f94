"""Trained networks side by side, each alone: no refinement and no self-check.

python -m benchmarks.backbones default pairwise run/weights.safetensors
"""

import argparse
from functools import partial
from pathlib import Path
from statistics import fmean

import learned_motion as lm
from benchmarks._tables import best_time, print_table
from benchmarks.motion.__main__ import FIRST_SEED
from benchmarks.motion.draws import pair_field
from learned_motion.experiments.comparison import Baselines, best_psnr
from learned_motion.experiments.metrics import field_error
from learned_motion.experiments.simulation import Simulation, simulate
from learned_motion.motion.estimators.chain import make_estimator
from learned_motion.motion.settings import MotionSettings
from learned_motion.networks.weights import describe_weights, find_weights

_HEADER = ("weights", "parameters", "field error (mm)", "share of the gain", "ms per pair")


def scores(weights: Path, simulation: Simulation, baselines: Baselines) -> tuple[float, float]:
    """Return the field error and the share of the gain."""
    alone = {"refine": False, "check": False, "weights": weights}
    study, truth = simulation.study, simulation.truth
    motion = lm.reconstruct(
        study, motion=alone, prior="none", iterations=1, uncorrected=False
    ).motion
    assert motion is not None
    share = baselines.share(best_psnr(study, motion, truth[0]))
    return field_error(motion, simulation.motion, truth), share


def seconds_per_pair(weights: Path, simulation: Simulation) -> float:
    grid = simulation.study.grid
    estimator = make_estimator(MotionSettings(refine=False, weights=weights), grid.ndim)
    assert estimator is not None
    register = partial(pair_field, estimator, simulation.truth[1], simulation.truth[0], grid)
    register()
    return best_time(register, repeats=5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("weights", nargs="+", help="files, or names of shipped weights")
    parser.add_argument("--phantom", choices=["derenzo", "torso"], default="derenzo")
    parser.add_argument("--draws", type=int, default=5, help="simulations to average")
    options = parser.parse_args()
    simulations = [simulate(options.phantom, FIRST_SEED + n) for n in range(options.draws)]
    draws = [(simulation, Baselines.of(simulation)) for simulation in simulations]
    rows = []
    for name in options.weights:
        weights = find_weights(name, simulations[0].study.grid.ndim)
        errors, shares = zip(*(scores(weights, *draw) for draw in draws), strict=True)
        milliseconds = 1000 * seconds_per_pair(weights, simulations[0])
        figures = f"{fmean(errors):.2f}", f"{fmean(shares):.0%}", f"{milliseconds:.0f}"
        rows.append((f"`{name}`", f"{describe_weights(weights)['parameters']:,}", *figures))
    print_table(_HEADER, rows)


if __name__ == "__main__":
    main()
