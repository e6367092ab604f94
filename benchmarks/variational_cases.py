"""Score the variational methods, with no other option, on the outside reference cases."""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

import learned_motion as lm
from benchmarks._case_arguments import parse_cases
from benchmarks._tables import print_table
from learned_motion.experiments.metrics import hot, nrmse, psnr, ssim
from learned_motion.io.formats.images import load_image

# In the rat's units, lungs lie near 550 and soft tissue near 850.
_LUNG_BELOW, _BODY_ABOVE = 700, 720

Figures = Iterator[tuple[str, float]]


def series(folder: Path, result: lm.Reconstruction) -> Figures:
    truth = torch.from_numpy(np.load(folder / "truth.npy")).float()
    yield "mean PSNR (dB)", float(np.mean(list(map(psnr, result.gates, truth))))
    yield "mean SSIM", float(np.mean(list(map(ssim, result.gates, truth))))


def rat(folder: Path, result: lm.Reconstruction) -> Figures:
    yield from series(folder, result)
    truth = torch.from_numpy(np.load(folder / "truth.npy")).float()
    scores = [
        20 * torch.log10(true.max() / (gate - true)[_lungs(true)].square().mean().sqrt())
        for gate, true in zip(result.gates, truth, strict=True)
    ]
    yield "mean PSNR inside the lungs (dB)", float(torch.stack(scores).mean())


def thorax(folder: Path, result: lm.Reconstruction) -> Figures:
    image, truth = result.image[3:13], load_image(folder / "FDG_g1.hv").values[3:13]
    yield "NRMSE", nrmse(image, truth)
    yield "hot", hot(image, truth)


def _lungs(truth: Tensor) -> Tensor:
    """Mark the dark regions inside the body, with the vessels that they enclose."""
    smooth = ndimage.gaussian_filter(truth.numpy(), 2)
    body = ndimage.binary_erosion(ndimage.binary_fill_holes(smooth > _BODY_ABOVE), iterations=8)
    dark = ndimage.binary_opening(body & (smooth < _LUNG_BELOW), iterations=4)
    return torch.from_numpy(ndimage.binary_erosion(ndimage.binary_fill_holes(dark), iterations=3))


CASES: dict[str, tuple[Callable[[Path, lm.Reconstruction], Figures], tuple[str, ...]]] = {
    "htc_turning": (series, ("lddmm",)),
    "rat_lowdose": (rat, ("lddmm", "tv_time")),
    "dynamic_ct": (series, ("metamorphosis",)),
    "thorax": (thorax, ("lddmm",)),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog=f"python -m {__spec__.name}", description=__doc__)
    arguments, rows = parse_cases(parser, CASES), []
    for name in arguments.names:
        folder, (score, methods) = arguments.cases / name, CASES[name]
        for method in methods:
            result = lm.reconstruct(folder / "study.yaml", method)
            rejected = sum(check.verdict == "rejected" for check in result.checks)
            figures = [*score(folder, result), ("gates rejected", rejected)]
            rows += [(name, f"`{method}`", figure, f"{value:.4g}") for figure, value in figures]
    print_table(("case", "method", "figure", "measured"), rows)


if __name__ == "__main__":
    main()
