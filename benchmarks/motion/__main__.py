"""Score and time the motion estimate beside itk-elastix, on draws of the 2D and 3D simulations."""

import argparse
import importlib.util
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.motion.draws import Draw
from benchmarks.motion.tables import print_accuracy, print_times
from learned_motion.core.errors import InputError

# Seeds below this one are free for choosing settings, ours and elastix's alike.
FIRST_SEED = 1000
_TITLES = {"derenzo": "Derenzo, 2D", "torso": "Torso, 3D"}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.motion", description=__doc__)
    parser.add_argument("--phantoms", nargs="+", choices=_TITLES, default=list(_TITLES))
    parser.add_argument("--draws", type=int, default=10, help="draws to score for each phantom")
    parser.add_argument("--timed", type=int, default=3, help="draws of which one pair is timed")
    parser.add_argument("--jobs", type=int, default=1, help="one-thread processes that score")
    parser.add_argument("--store", type=Path, help="a folder in which rows are kept for reuse")
    parser.add_argument("--weights", type=Path, help="in place of the shipped ones; one phantom")
    parser.add_argument("--size", type=int, help="a smaller image, to try the benchmark out")
    options = parser.parse_args()
    if min(options.draws, options.timed, options.jobs - 1) < 0:
        parser.error("--draws and --timed cannot be negative, and --jobs is at least 1")
    if options.weights and len(options.phantoms) > 1:
        parser.error("--weights are for 2D or for 3D: choose one with --phantoms")
    if importlib.util.find_spec("itk") is None:
        parser.error("elastix is missing: pip install '.[benchmarks]'")

    os.environ["OMP_NUM_THREADS"] = "1"  # For the workers, which do everything.
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        for phantom in options.phantoms:
            draws = [
                Draw(phantom, FIRST_SEED + index, options.size, options.weights, options.store)
                for index in range(max(options.draws, options.timed))
            ]
            scores = []
            for rows in pool.map(Draw.accuracy, draws[: options.draws]):
                scores.append(rows)
                print(f"{phantom}: {len(scores)}/{options.draws}", file=sys.stderr)
            if scores:
                print_accuracy(f"{_TITLES[phantom]}, {len(scores)} draws", scores)
            # One at a time, so that nothing else of ours runs while the clock does.
            times = [pool.submit(draw.times).result() for draw in draws[: options.timed]]
            if times:
                print_times(f"{_TITLES[phantom]}, one thread", times)


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"Error: {error}")
