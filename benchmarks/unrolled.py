"""Score the unrolled scheme against plain M-ML-EM at its best iteration, on unseen simulations."""

import argparse
from pathlib import Path

import torch
from torch import Tensor

import learned_motion as lm
from benchmarks._tables import print_table
from learned_motion.experiments.comparison import best_psnr


def psnr(image: Tensor, truth: Tensor) -> float:
    return float(10 * torch.log10(truth.max() ** 2 / (image - truth).square().mean()))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.unrolled", description=__doc__)
    parser.add_argument("--scheme", type=Path, help="trained weights; by default the shipped ones")
    parser.add_argument("--phantom", default="derenzo", help="torso needs a 3D scheme")
    parser.add_argument("--size", type=int, help="voxels across; by default the phantom's own")
    parser.add_argument("--motion", default="learned", choices=["learned", "given"])
    parser.add_argument("--draws", type=int, default=3, help="for each level of counts")
    parser.add_argument("--first-seed", type=int, default=100)
    options = parser.parse_args()

    rows, counts = [], None
    for share in (1, 0.1, 10):
        figures = []
        for seed in range(options.first_seed, options.first_seed + options.draws):
            wanted = counts and share * counts
            scan = lm.simulate(options.phantom, seed, size=options.size, counts=wanted)
            counts = counts or scan.settings.protocol.counts
            study = scan.study_with_motion if options.motion == "given" else scan.study
            result = lm.reconstruct(
                study, "unrolled", options.motion, scheme=options.scheme, uncorrected=False
            )
            best = best_psnr(study, result.motion, scan.truth[0])
            ours = psnr(result.image, scan.truth[0])
            figures.append((best.iterations, best.psnr, ours, ours - best.psnr))
        table = torch.tensor(figures)
        means = [f"{value:.{1 if k else 0}f}" for k, value in enumerate(table.mean(0))]
        rows.append([f"{share:g} x", *means, f"{table[:, 3].min():.1f}"])
    title = f"{options.phantom}, counts"
    print_table([title, "best iteration", "M-ML-EM, dB", "unrolled", "gain", "least gain"], rows)


if __name__ == "__main__":
    main()
