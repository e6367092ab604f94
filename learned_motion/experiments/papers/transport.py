"""The experiments of Chen on reconstruction by diffeomorphic optimal transport."""

from dataclasses import replace
from functools import partial

from torch import Tensor

from learned_motion.experiments.papers.bench import NRMSE, PSNR, SSIM, Bench, Outcome, Paper, Row
from learned_motion.experiments.papers.gap import (
    by_noise,
    explain_gap,
    star_variants,
    white_and_soft,
)
from learned_motion.experiments.papers.scans import MASS_HEART, MASS_STARS, StudyWithTruth

_Table = tuple[tuple[float, ...], tuple[float, ...], tuple[float, ...]]

# Tables 1 and 3, by the data's SNR: SSIM, PSNR and NRMSE of the joint model, then of TV.
_STARS: dict[float | None, tuple[_Table, _Table]] = {
    None: (
        (
            (0.9819, 0.9879, 0.9893, 0.9892, 0.9874),
            (31.60, 36.20, 38.21, 38.10, 35.83),
            (0.0729, 0.0437, 0.0355, 0.0373, 0.0509),
        ),
        (
            (0.9571, 0.9609, 0.9416, 0.9279, 0.9350),
            (26.70, 28.15, 26.58, 25.31, 27.05),
            (0.1283, 0.1102, 0.1355, 0.1628, 0.1397),
        ),
    ),
    14.6: (
        (
            (0.9498, 0.9660, 0.9699, 0.9697, 0.9661),
            (26.47, 30.86, 32.33, 32.43, 31.18),
            (0.1317, 0.0807, 0.0699, 0.0717, 0.0869),
        ),
        (
            (0.8827, 0.8799, 0.8548, 0.8440, 0.8316),
            (21.68, 21.74, 20.94, 20.09, 20.43),
            (0.2286, 0.2307, 0.2594, 0.2968, 0.2994),
        ),
    ),
    7.69: (
        (
            (0.9050, 0.9239, 0.9294, 0.9306, 0.9295),
            (24.35, 27.24, 27.99, 28.12, 28.06),
            (0.1681, 0.1224, 0.1153, 0.1177, 0.1244),
        ),
        (
            (0.8372, 0.8431, 0.8252, 0.7930, 0.7933),
            (20.28, 20.48, 20.15, 19.39, 19.70),
            (0.2685, 0.2667, 0.2842, 0.3217, 0.3257),
        ),
    ),
    5.53: (
        (
            (0.8564, 0.8770, 0.8838, 0.8861, 0.8856),
            (22.98, 25.17, 25.62, 26.29, 26.14),
            (0.1968, 0.1553, 0.1515, 0.1454, 0.1552),
        ),
        (
            (0.8086, 0.7784, 0.7514, 0.7521, 0.7618),
            (19.82, 19.14, 18.78, 18.62, 19.36),
            (0.2833, 0.3112, 0.3327, 0.3518, 0.3388),
        ),
    ),
}
_L2_VELOCITY: _Table = (
    (0.8749, 0.8686, 0.8650, 0.8644, 0.8677),
    (22.36, 20.73, 20.37, 20.65, 21.28),
    (0.2115, 0.2591, 0.2770, 0.2784, 0.2716),
)
# Table 2.
_TRUE_MASS = 111.75
_MASSES = {
    "tv": (112.20, 112.21, 112.18, 112.19, 112.21),
    "L2 velocity": (113.83, 112.83, 111.58, 110.92, 110.54),
    "transport": (112.02, 112.15, 112.22, 112.27, 112.24),
}
# Table 4, by (mu1, mu2, sigma).
_HEART: dict[tuple[float, float, float], _Table] = {
    (0.02, 1e-6, 1.25): (
        (0.7603, 0.7692, 0.8102, 0.8182),
        (20.18, 21.95, 23.15, 23.01),
        (0.2127, 0.2001, 0.1798, 0.1803),
    ),
    (0.02, 1e-6, 1.0): (
        (0.7612, 0.7525, 0.7941, 0.8083),
        (20.00, 21.70, 22.47, 22.43),
        (0.2170, 0.2058, 0.1945, 0.1927),
    ),
    (0.01, 1e-7, 1.0): (
        (0.7485, 0.7563, 0.7998, 0.8085),
        (19.83, 21.89, 22.45, 22.20),
        (0.2215, 0.2014, 0.1949, 0.1979),
    ),
    (0.03, 1e-7, 1.0): (
        (0.7502, 0.7560, 0.7947, 0.8021),
        (19.63, 21.80, 22.21, 22.03),
        (0.2265, 0.2034, 0.2003, 0.2019),
    ),
}
_TV_HEART: _Table = (
    (0.6403, 0.7054, 0.6731, 0.6671),
    (16.81, 18.53, 17.65, 16.60),
    (0.3136, 0.2964, 0.3388, 0.3773),
)


def mass_errors(gates: Tensor, truth: Tensor) -> list[float]:
    """Return by how many percent each gate's mass differs from the true one."""
    return (100 * (gates.flatten(1).sum(1) / truth.flatten(1).sum(1) - 1)).tolist()


def _named(table: _Table) -> dict[str, tuple[float, ...]]:
    return dict(zip((SSIM, PSNR, NRMSE), table, strict=True))


def _against_tv(
    title: str, scan: StudyWithTruth, bench: Bench, ours: _Table | None, tv: _Table
) -> Outcome:
    outcome = Outcome(title, pictures={"truth": scan.truth})
    outcome.add("transport", bench.run(scan, "transport"), ours and _named(ours))
    outcome.add("tv", bench.best_tv(scan), _named(tv))
    return outcome


def _noisy_stars(snr_db: float, bench: Bench) -> Outcome:
    scan = bench.scan(replace(MASS_STARS, snr_db=snr_db))
    return _against_tv(f"Six stars, 6 views a gate, SNR {snr_db} dB", scan, bench, *_STARS[snr_db])


def _stars(bench: Bench) -> Outcome:
    scan = bench.scan(MASS_STARS)
    outcome = _against_tv("Six stars, 6 views a gate, no noise", scan, bench, *_STARS[None])
    ablation = bench.run(scan, "transport", kernel_mm=0, time_steps=1)
    outcome.add("L2 velocity", ablation, _named(_L2_VELOCITY))
    # At convergence such a velocity breaks the stars into grains. The paper's steps are tiny.
    steps = 1 if bench.quick else 10
    early = bench.run(scan, "transport", kernel_mm=0, time_steps=1, iterations=steps)
    outcome.add("L2 velocity, stopped early", early, _named(_L2_VELOCITY))
    outcome.add("static", bench.run(scan, "transport", motion="none"))
    for name, masses in _MASSES.items():
        here = mass_errors(outcome.pictures[name], scan.truth)
        paper = [100 * (mass / _TRUE_MASS - 1) for mass in masses]
        outcome.rows.append(Row(name, "mass error (%)", here, paper))
    return outcome


def _stars_gap(bench: Bench) -> Outcome:
    protocol, paper = replace(MASS_STARS, snr_db=14.6), _named(_STARS[14.6][0])
    variants = star_variants(protocol)
    return explain_gap("Six stars at SNR 14.6 dB", protocol, "transport", paper, variants, bench)


def _soft_stars(bench: Bench) -> Outcome:
    outcomes = []
    for snr_db, tables in _STARS.items():
        scan = bench.scan(replace(white_and_soft(MASS_STARS), snr_db=snr_db))
        outcomes.append((snr_db, _against_tv("", scan, bench, *tables)))
    return by_noise("White stars with soft edges, 6 views a gate", outcomes)


def _heart(bench: Bench) -> Outcome:
    scan = bench.scan(MASS_HEART)
    outcome = _against_tv("Heart, 5 views a gate, SNR 13 dB", scan, bench, None, _TV_HEART)
    for (mu1, mu2, sigma), table in _HEART.items():
        weights = {"prior_weight": mu1 / 0.02, "transport_weight": mu2 / 1e-6}
        steps = 1 if bench.quick else 8
        run = bench.run(scan, "transport", kernel_mm=sigma, time_steps=steps, **weights)
        outcome.add(f"mu1={mu1:g} mu2={mu2:g} sigma={sigma:g}", run, _named(table))
    return outcome


PAPER = Paper(
    "Chen, Spatiotemporal imaging with diffeomorphic optimal transportation",
    "transport uses its defaults, and tv the weight that is best against the truth. In the sweep, "
    "mu1 = 0.02 and mu2 = 1e-6 stand for prior_weight=1 and transport_weight=1, and the others "
    "keep their ratios to those.",
    {
        "stars": _stars,
        "stars_low_noise": partial(_noisy_stars, 14.6),
        "stars_noisy": partial(_noisy_stars, 7.69),
        "stars_noisiest": partial(_noisy_stars, 5.53),
        "stars_gap": _stars_gap,
        "stars_soft": _soft_stars,
        "heart": _heart,
    },
)
