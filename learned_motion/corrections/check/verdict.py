"""Weighing a study as it stands against its usual misreadings."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from learned_motion.corrections.check import readings
from learned_motion.corrections.check.fitting import CoarseScan, Fit, Reading
from learned_motion.corrections.check.pooling import Array, Pooled

# The limits come from `benchmarks.false_alarms`. A gain counts if it is beyond the noise, in nats,
# and beyond the errors of so coarse a model, as the share of the trues that it puts right.
_LEAST_GAIN, _LEAST_SHARE = 40.0, 0.02
# Shares of the trues: from outside the grid, from outside the map's body, and in error.
_BESIDE_GRID, _BESIDE_MAP, _UNEXPLAINED = 0.07, 0.5, 0.4
# An arm gives about this share of the trues.
_CUT_OFF = 0.04
# Of the prompts. Scatter that is scaled a sixth too high stays below it.
_EXCESS = 0.05
# Efficiencies vary across a body by less than 1.5 times; 10 cm of water take 2.6 times.
_SHADOW = 2.5
# Of a plane's trues. Scatter alone gives a plane beyond the body less.
_BEYOND_ENDS = 0.3
_FEWEST_BINS, _FEWEST_COUNTS = 11, 100
_UPDATES = 24


@dataclass(frozen=True)
class Finding:
    """A doubt about a study. From a `weight` of 1, it is reason enough to refuse."""

    weight: float
    cause: str
    mend: str


def coarse_scan(pooled: Pooled) -> CoarseScan | None:
    """Return None if the counts or the bins are too few to tell anything."""
    if np.count_nonzero(pooled.counts) < _FEWEST_COUNTS:
        return None
    scan = CoarseScan(pooled)
    return scan if scan.counts.shape[-1] >= _FEWEST_BINS else None


def weigh(pooled: Pooled, name: str, to_turn: Callable[[Array], str]) -> list[Finding]:
    """`name` is the mu-map's, and `to_turn` says how to mend one that a matrix would put right."""
    if (scan := coarse_scan(pooled)) is None:
        return []
    if pooled.mu_map is not None and not (pooled.mu_map.values > 0).any():
        return [Finding(1.0, f"{name} holds only air", "Check 'mu_map', or leave it out")]
    findings, (fit,) = [], scan.fit([scan.given], _UPDATES)
    if pooled.bins.timing is not None:
        other = scan.reversed_in_time()
        (turned,) = other.fit([other.given], _UPDATES)
        cause = "the counts fit better with the time of flight reversed, as STIR2PETSIRD writes it"
        mend = "Add 'tof_sign: -1', or remove that key if the study has it"
        findings.append(Finding(weight_of(other, turned, fit), cause, mend))
        if findings[0].weight >= 1:
            scan, fit = other, turned

    # Time of flight makes EM converge twice as fast.
    updates = _UPDATES if pooled.bins.timing is None else _UPDATES // 2

    def best(options: Iterable[Reading], near: Fit) -> Fit:
        return max(scan.fit(list(options), updates, near), key=lambda it: it.log_likelihood)

    def merit(fit: Fit) -> float:
        return fit.log_likelihood - fit.reading.freedom * _noise(scan, fit)

    def excused(fit: Fit) -> Fit:
        for step in (1, 0.5, 0.25):
            fit = best([fit.reading, *readings.excuses(scan, fit.reading, step)], fit)
        return best([fit.reading], fit)

    filled, beside_map = readings.completed(scan, fit)
    plain, whole = scan.fit([scan.given, filled], updates, fit)
    sound = max(plain, whole, key=merit)
    if suspects := list(readings.misreadings(scan, name, to_turn, beside_map < _BESIDE_MAP / 2)):
        fits = sorted(scan.fit(suspects, updates, fit), key=merit, reverse=True)
        # A breath may hide a fault, or make it look like another.
        if (first := weight_of(scan, fits[0], sound)) > -0.25:
            suspect, sound = (
                max(map(excused, fits[: 3 if first > 1 else 1]), key=merit),
                excused(sound),
            )
            cause = f"the counts fit better {suspect.reading.cause}"
            findings.append(Finding(weight_of(scan, suspect, sound), cause, suspect.reading.mend))
            if findings[-1].weight >= 1:
                return findings

    wide = replace(sound.reading, freedom=0.15 * float((1 - scan.in_grid).sum()) * len(scan.slabs))
    findings += _shadow(pooled, scan)
    free, held = scan.fit([wide, replace(sound.reading, in_grid=True)], updates, sound)
    beside_grid = readings.beside_grid(scan, free)
    # A smooth background and a faint image look alike, so a share counts only if it is needed.
    weight = min(beside_grid / _BESIDE_GRID, weight_of(scan, free, held))
    cause = f"{beside_grid:.0%} of the counts come from outside the image's grid"
    mend = "Widen 'image' or leave it out; check 'scanner_centre' and, for events, 'gantry_axes'"
    findings.append(Finding(weight, cause, mend))
    if weight < 1 and beside_map > 0:
        outside = replace(sound.reading, in_body=True)
        weight = min(beside_map / _BESIDE_MAP, weight_of(scan, free, best([outside], sound)))
        cause = f"{beside_map:.0%} of the counts come from outside the body in {name}"
        findings.append(Finding(weight, cause, "Check 'mu_map', its voxels and 'scanner_centre'"))
        if (
            not pooled.is_completed
            and beside_map > _CUT_OFF / 2
            and whole.log_likelihood > plain.log_likelihood
        ):
            weight = min(beside_map / _CUT_OFF, weight_of(scan, excused(whole), excused(plain)))
            cause = f"{name} lacks a part of the body, which gives {beside_map:.0%} of the counts"
            findings.append(Finding(weight, cause, "Give a wider CT as 'mu_map'"))
    error = scan.unexplained(free, _UPDATES)
    cause = f"the views contradict each other by {error:.0%}, whatever the image"
    mend = "Check the 'geometry' or header, the order of views and bins, factors and 'mu_map'"
    return [*findings, Finding(error / _UNEXPLAINED, cause, mend)]


def weigh_length(beyond: float) -> Finding:
    """Oblique lines would put what lies `beyond` an image's ends into its outer planes."""
    cause = "the body goes on beyond the ends of the image, within the scanner"
    return Finding(beyond / _BEYOND_ENDS, cause, "Make 'image' as long as the scanner")


def weigh_background(pooled: Pooled) -> Finding:
    """Tell without any fit whether a background is above the prompts, in broad parts of them."""
    counts, background = (
        it[..., 1:].sum(0).reshape(it.shape[1], 8, -1, 20, it.shape[3] // 20).sum((2, 4))
        for it in (pooled.counts, pooled.background)
    )
    excess = (background - counts - 3 * background**0.5).clip(0).sum() / max(counts.sum(), 1)
    cause = f"the background exceeds the prompts, by {excess:.0%} of their sum"
    return Finding(float(excess) / _EXCESS, cause, readings.IN_COUNTS)


def _shadow(pooled: Pooled, scan: CoarseScan) -> list[Finding]:
    """Any factors suit the views of a round body on the axis. But they may show its shadow."""
    if pooled.inverses is None:
        return []
    sums, lines = (it.sum((0, 1, 2)) for it in (pooled.factors, pooled.flat))
    far = np.abs(pooled.bins.places) / scan.radius
    middle, sides = (
        sums[it].sum() / max(lines[it].sum(), 1e-30) for it in (far < 0.25, abs(far - 0.9) < 0.1)
    )
    if not middle * sides > 0 or (middle < sides and not scan.mu_map.any()):
        return []
    ratio = float(middle / sides)
    cause = f"the factors are {ratio:.2g} times as large through the body as beside it"
    mend = (
        readings.INVERT
        if ratio > 1
        else f"They hold attenuation, which is applied twice. {readings.ONCE}"
    )
    return [Finding((max(ratio, 1 / ratio) - 1.5) / (_SHADOW - 1.5), cause, mend)]


def weight_of(scan: CoarseScan, better: Fit, worse: Fit, nats: float = _LEAST_GAIN) -> float:
    """Return what one fit gains on another, in units of the least gain that counts."""
    least = (nats + better.reading.freedom) * _noise(scan, better)
    least += _LEAST_SHARE**2 / 2 * float(better.trues.sum())
    return (better.log_likelihood - worse.log_likelihood) / least


def _noise(scan: CoarseScan, fit: Fit) -> float:
    """Return the variance for each count. It is measured, since data may have been scaled."""
    return float((scan.counts.flatten(1) - fit.expected).square().sum() / scan.counts.sum())
