"""Draw the README's picture: python -m benchmarks.picture docs/before-and-after.png"""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

import learned_motion as lm
from benchmarks.motion.__main__ import FIRST_SEED


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the picture to write")
    out = parser.parse_args().out
    simulation = lm.simulate("torso", FIRST_SEED)
    result, truth = lm.reconstruct(simulation.study), simulation.truth[0]
    images = {
        "Ungated": result.uncorrected["ungated"],
        "One gate of six": result.uncorrected["single_gate"],
        "learned-motion": result.image,
        "Truth": truth,
    }
    rows = simulation.lesions[0, :, 1].round().long()
    slab = slice(int(rows.min()), int(rows.max()) + 1)
    height, _, width = result.grid.extent
    figure = Figure(figsize=(12, 1.6), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, 4), images.items(), strict=True):
        axes.imshow(
            image[:, slab].amax(1),
            cmap="inferno",
            vmin=0,
            vmax=0.9 * float(truth.max()),
            extent=(0, width, 0, height),
            interpolation="bicubic",
        )
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(out, dpi=100)


if __name__ == "__main__":
    main()
