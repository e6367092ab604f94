"""One M-ML-EM iteration against one ML-EM iteration over the same gates, at clinical size.

    python -m benchmarks.iteration FOLDER

FOLDER holds the scan of `benchmarks.clinical`, which is simulated if it is not there.
"""

import argparse
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

from benchmarks._tables import best_time, print_table
from benchmarks.clinical import GATES, clinical_study
from learned_motion.io.study.any_study import load_study
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.plan import em_pass
from learned_motion.solvers.em.preparation import given_motion, load_data
from learned_motion.solvers.em.settings import MmlemSettings
from learned_motion.solvers.em.subsets import Group, schedule


def iterate(models: list[JointModel], groups: list[Group]) -> None:
    for model in models:
        em_pass(model, model.uniform(), groups)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where the simulated scan is kept")
    parser.add_argument("--gates", type=int, default=GATES, help="use only the first gates")
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is busy")
    arguments = parser.parse_args()
    clock = time.process_time if arguments.cpu_time else time.perf_counter
    study = load_study(clinical_study(arguments.folder))
    study, settings = replace(study, gates=study.gates[: arguments.gates]), MmlemSettings()
    data = load_data(study, settings)
    each_gate = [JointModel(data.alone(gate)) for gate in data.gates]
    with_motion = [JointModel(data, given_motion(study, settings))]
    rows = []
    for subsets in (1, data.subsets):
        (groups,) = schedule(subsets, data.subsets)
        for model in (*each_gate, *with_motion):  # Computed once for each motion estimate.
            _ = model.uniform(), [model.sensitivity(group) for group in groups]
        # In turns, so that a slow spell of the machine falls on both.
        works = [partial(iterate, models, groups) for models in (each_gate, with_motion)]
        turns = [[best_time(work, 1, clock) for work in works] for _ in range(3)]
        plain, moving = map(min, zip(*turns, strict=True))
        rows.append([subsets, f"{plain:.1f}", f"{moving:.1f}", f"{moving / plain:.2f}"])
    print_table(["subsets", f"ML-EM of {len(data.gates)} gates (s)", "M-ML-EM (s)", "ratio"], rows)


if __name__ == "__main__":
    main()
