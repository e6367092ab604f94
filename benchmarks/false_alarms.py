"""How often the check of the counts refuses a sound study, and how often it finds a fault.

    python -m benchmarks.false_alarms [--seeds 200] [--faults]

The simulations have from all down to a fiftieth of their usual counts. Each has one of the flaws of
real studies, which must not be refused. The shared cases are added if LEARNED_MOTION_CASES is set.
"""

import argparse
import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

import learned_motion as lm
from benchmarks._tables import print_table
from learned_motion.api.check import findings_of
from learned_motion.operators.attenuation import transmission
from learned_motion.operators.projector import make_projector

AnyStudy = lm.Study | lm.ListModeStudy
KINDS = ("torso", "events", "slice", "torso, parallel", "events", "heart", "slice", "derenzo")
FLAWS = (
    "none",
    "no background",
    "narrow CT",
    "short CT",
    "contrast agent",
    "no mu-map",
    "no efficiencies",
)
FLAWS += ("CT aside", "efficiencies")


def simulated(kind: str, seed: int, share: float) -> AnyStudy:
    """Return a study whose mu-map is of another breath than its counts."""
    rng = np.random.default_rng(seed)
    if kind == "events":
        breath, randoms = rng.uniform(-0.3, 1.5), rng.uniform(0, 0.5)
        options = {"ct_amplitude": breath, "background": randoms, "counts": 5e5 * share}
        return lm.simulate_events(seed, size=int(rng.choice((16, 20))), **options).study
    if kind == "slice":
        return _slice(rng, 5e5 * share)
    phantom, _, geometry = kind.partition(", ")
    study = lm.simulate(
        phantom,
        seed=seed,
        size=int(rng.choice((24, 32))) * (3 if phantom == "derenzo" else 1),
        gates=2,
        counts={"torso": 1e6, "heart": 3e5, "derenzo": 2.5e5}[phantom] * share,
        geometry=geometry or None,
        motion_scale=rng.uniform(0.5, 1.5),
    ).study
    return replace(study, gates=study.gates[1:])


def _slice(rng: np.random.Generator, counts: float) -> lm.Study:
    """An ellipse off the axis, with a lung and a hot spot, and scatter in its background."""
    grid, (y, x) = lm.Grid((64, 64), (7.0, 7.0)), (np.indices((64, 64)) - 31.5) * 7
    geometry = lm.ParallelGeometry(tuple(np.arange(48) * np.pi / 48), 72, 7.0)
    height, width, up, left = rng.uniform((80, 100, -30, -20), (130, 180, 30, 20))

    def ellipse(at_y: float, at_x: float, size: float) -> torch.Tensor:
        inside = np.hypot((y - up) / height - at_y, (x - left) / width - at_x) < size
        return torch.tensor(inside).float()

    tissue = ellipse(0, 0, 1) - 0.7 * ellipse(*rng.uniform(-0.35, 0.35, 2), 0.45)
    activity = tissue + 10 ** rng.uniform(0, 2) * ellipse(*rng.uniform(-0.55, 0.55, 2), 0.12)
    project = make_projector(geometry, grid)
    trues = (project(activity) * transmission(project, 0.096 * tissue)).numpy()
    scatter = trues @ np.exp(-(np.subtract.outer(range(72), range(72)) ** 2) / 200)
    trues, background = trues / trues.sum(), 0.4 * scatter / scatter.sum() + 0.3 / trues.size
    trues, background = counts / 1.7 * trues, counts / 1.7 * background
    gate = lm.Gate(rng.poisson(trues + background), geometry, background=background)
    return lm.Study([gate], grid, mu_map=0.096 * tissue)


def with_map(study: AnyStudy, values: torch.Tensor | None) -> AnyStudy:
    if isinstance(study, lm.Study) or values is None:
        return replace(study, mu_map=values)
    return replace(study, mu_map=lm.Image(values, study.mu_map.grid))


def map_of(study: AnyStudy) -> torch.Tensor | None:
    return study.mu_map.values if isinstance(study.mu_map, lm.Image) else study.mu_map


def flawed(study: AnyStudy, flaw: str, rng: np.random.Generator) -> AnyStudy:
    if flaw == "no background" and isinstance(study, lm.Study):
        return replace(study, gates=[replace(study.gates[0], background=None)])
    if flaw.endswith(("background", "efficiencies")) and isinstance(study, lm.ListModeStudy):
        scan, prompts = study.scan, study.scan.prompts  # Its flaw is to have no time of flight.
        prompts = replace(prompts, events=replace(prompts.events, tof=0 * prompts.events.tof))
        scanner = replace(scan.scanner, tof=None)
        return replace(study, scan=replace(scan, scanner=scanner, prompts=prompts))
    if flaw.endswith("efficiencies") and isinstance(study, lm.Study):
        gate = study.gates[0]
        factors = np.broadcast_to(rng.uniform(0.7, 1, gate.data.shape[-2:]), gate.data.shape)
        data = rng.binomial(np.asarray(gate.data, int), factors)
        less = None if gate.background is None else factors * np.asarray(gate.background)
        known = factors if flaw == "efficiencies" else None
        return replace(
            study, gates=[replace(gate, data=data, background=less, multiplicative=known)]
        )
    if (values := map_of(study)) is None or flaw == "no mu-map":
        return with_map(study, None)
    values, columns = values.clone(), values.shape[-1]
    if flaw == "narrow CT":  # Only events complete it, so that of sinograms loses a mere rim.
        most = 0.25 if isinstance(study, lm.ListModeStudy) else 0.08
        left, right = (columns * rng.uniform(0.05, most, 2)).round().astype(int)
        values[..., :left] = values[..., columns - right :] = 0
    elif flaw == "short CT" and isinstance(study, lm.ListModeStudy):
        planes, grid = int(len(values) * rng.uniform(0.42, 0.7)), study.mu_map.grid
        short = replace(grid, shape=(planes, *grid.shape[1:]))
        return replace(study, mu_map=lm.Image(values[:planes], short))
    elif flaw == "short CT" and values.ndim == 3:
        values[len(values) * 2 // 3 :] = values[len(values) * 2 // 3 - 1]
    elif flaw == "CT aside":  # By up to 3% of the grid's width.
        values = values.lerp(values.roll(1, rng.choice((-1, -2))), min(0.03 * columns, 1))
    elif flaw == "contrast agent":
        values[..., : columns // 2] *= 1.12
    return with_map(study, values)


def faulty(study: AnyStudy) -> Iterator[tuple[str, AnyStudy]]:
    if (values := map_of(study)) is None:
        return
    for axis in range(values.ndim):
        yield f"map flipped along {'xyz'[axis]}", with_map(study, values.flip(-1 - axis))
    yield "map shifted by a sixth", with_map(study, values.roll(values.shape[-1] // 6, -1))
    yield "map times 2", with_map(study, 2 * values)
    if isinstance(study, lm.ListModeStudy):
        scan, scanner = study.scan, study.scan.scanner
        backwards = replace(scanner, tof=replace(scanner.tof, centres=-scanner.tof.centres))
        yield "time of flight reversed", replace(study, scan=replace(scan, scanner=backwards))
        turned = scanner.moved([[-1, 0, 0], [0, 0, -1], [0, -1, 0]])
        yield "gantry's axes ARI", replace(study, scan=replace(scan, scanner=turned))
        return
    cut = values.clone()
    cut[..., : values.shape[-1] // 3] = 0
    yield "map cut at one side", with_map(study, cut)
    gate = study.gates[0]
    passing = transmission(make_projector(gate.geometry, study.grid), values)
    yield "attenuation twice", replace(study, gates=[replace(gate, multiplicative=passing)])
    inverted = replace(gate, multiplicative=1 / passing)
    yield "factors inverted", replace(study, gates=[inverted], mu_map=None)
    additive = replace(gate, background=np.asarray(gate.background) / passing.numpy())
    yield "additive sinogram as background", replace(study, gates=[additive])


def gravest(study: AnyStudy) -> tuple[float, str]:
    findings = [(it.weight, it.cause) for _, found in findings_of(study, 0) for it in found]
    return max(findings, default=(0.0, ""))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--faults", action="store_true", help="also count the faults found")
    options = parser.parse_args()
    sound, faults = defaultdict(list), defaultdict(list)
    cases = os.environ.get("LEARNED_MOTION_CASES")
    for path in sorted(Path(cases).glob("*/study.yaml")) if cases else ():
        sound["shared cases"].append(gravest(lm.load_study(path))[0])
    for seed in range(options.first, options.first + options.seeds):
        kind, flaw = KINDS[seed % len(KINDS)], FLAWS[seed % len(FLAWS)]
        share = (1, 1 / 3, 1 / 8, 1 / 20, 1 / 50)[seed % 5]
        study = simulated(kind, seed, share)
        weight, cause = gravest(flawed(study, flaw, np.random.default_rng(seed)))
        sound[kind].append(weight)
        if weight >= 0.5:
            print(f"seed {seed}, {kind}, {flaw}, {share:.0%} of the counts: {weight:.2f}, {cause}")
        for fault, changed in faulty(study) if options.faults else ():
            faults[fault, "events" if kind == "events" else "sinograms", share > 0.2].append(
                gravest(changed)[0] >= 1
            )
    print_table(
        ("sound", "studies", "refused", "passed narrowly", "largest weight (1 refuses)"),
        (
            (
                kind,
                len(it),
                sum(w >= 1 for w in it),
                sum(0.5 <= w < 1 for w in it),
                f"{max(it):.2f}",
            )
            for kind, it in sound.items()
        ),
    )
    found = {key: f"{sum(it)} of {len(it)}" for key, it in faults.items()}
    print_table(
        ("fault", "in", "refused with a third of the counts or more", "with fewer"),
        (
            (*key, found.get((*key, True)), found.get((*key, False)))
            for key in sorted({k[:2] for k in found})
        ),
    )


if __name__ == "__main__":
    main()
