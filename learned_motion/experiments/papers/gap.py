"""What separates a scan's figures from its paper's: the motion, the protocol or the phantom."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from torch import Tensor
from torch.nn import functional

from learned_motion.experiments.papers.bench import Bench, Outcome, Published, Row, Run
from learned_motion.experiments.papers.scans import WHITE_STARS, Protocol

_EDGE_PIXELS = 2
_SOFT_PIXELS = 2


def explain_gap(
    title: str,
    protocol: Protocol,
    method: str,
    paper: Published,
    variants: Mapping[str, Protocol],
    bench: Bench,
) -> Outcome:
    """Run a method with its defaults on a scan, on the same with the true motion, and on variants.

    The true motion, with the best weight, shows the most that the model can make of this phantom.
    """
    scan = bench.scan(protocol)
    outcome = Outcome(f"{title}: what the gap to the paper is made of")
    outcome.pictures["truth"] = scan.truth
    run = bench.run(scan, method)
    outcome.add("as scanned", run, paper)
    outcome.rows.append(Row("as scanned", "squared error at edges (%)", [_share_at_edges(run)]))
    known = bench.scan(replace(protocol, true_motion=True))
    best = bench.best_tv(known, method, motion="given", check=False)
    outcome.add("the true motion and the best weight", best, paper)
    for name, variant in variants.items():
        outcome.add(name, bench.run(bench.scan(variant), method), paper)
    return outcome


def white_and_soft(stars: Protocol) -> Protocol:
    """Return the scan of stars that have the paper's mass and contrast, and soft edges."""
    return replace(stars, phantom=WHITE_STARS, blur=_SOFT_PIXELS)


def star_variants(stars: Protocol) -> dict[str, Protocol]:
    return {
        "white stars of the paper's mass": replace(stars, phantom=WHITE_STARS),
        f"and edges blurred by {_SOFT_PIXELS} px": white_and_soft(stars),
    }


def by_noise(title: str, outcomes: Iterable[tuple[float | None, Outcome]]) -> Outcome:
    """Join the outcomes of one phantom at several SNRs."""
    joined = Outcome(title)
    for snr_db, outcome in outcomes:
        label = "no noise" if snr_db is None else f"SNR {snr_db} dB"
        joined.rows += [row._replace(run=f"{row.run}, {label}") for row in outcome.rows]
        joined.curves |= {f"{run}, {label}": curve for run, curve in outcome.curves.items()}
        for run, series in outcome.pictures.items():
            joined.pictures[run if run == "truth" else f"{run}, {label}"] = series
    return joined


def _share_at_edges(run: Run) -> float:
    def highest(values: Tensor) -> Tensor:
        return functional.max_pool2d(values, 2 * _EDGE_PIXELS + 1, 1, _EDGE_PIXELS)

    edges = highest(run.truth) + highest(-run.truth) > 0.1 * run.truth.max()
    errors = (run.gates - run.truth).square()
    return 100 * float(errors[edges].sum() / errors.sum())
