"""The experiments of Chen, Gris and Öktem on joint reconstruction with LDDMM."""

from dataclasses import replace
from functools import partial

from learned_motion.experiments.papers.bench import PSNR, SECONDS, SSIM, Bench, Outcome, Paper
from learned_motion.experiments.papers.gap import (
    by_noise,
    explain_gap,
    star_variants,
    white_and_soft,
)
from learned_motion.experiments.papers.scans import HEART, SPARSE_HEART, STARS, Protocol

# Tables 1 and 2, by the data's SNR: PSNR and SSIM of the joint model, then of static TV.
_STARS = {
    4.71: (
        (22.10, 23.02, 23.27, 23.40, 23.64),
        (0.4069, 0.4208, 0.4273, 0.4305, 0.4337),
        (18.57, 19.94, 20.42, 19.98, 18.80),
        (0.3012, 0.3163, 0.3202, 0.3146, 0.3030),
    ),
    7.7: (
        (25.36, 27.22, 27.37, 27.66, 27.86),
        (0.5934, 0.6086, 0.6131, 0.6149, 0.6156),
        (20.44, 22.82, 23.76, 22.90, 20.79),
        (0.4673, 0.4867, 0.4910, 0.4840, 0.4694),
    ),
    14.67: (
        (28.30, 31.49, 32.48, 32.65, 32.76),
        (0.8411, 0.8523, 0.8564, 0.8576, 0.8587),
        (21.42, 24.71, 26.40, 25.00, 21.95),
        (0.6004, 0.6239, 0.6291, 0.6212, 0.6029),
    ),
}
# Table 3, by (mu1, mu2, sigma): PSNR and SSIM.
_HEART = {
    (0.01, 1e-7, 1.0): ((24.25, 28.44, 27.64, 26.28), (0.8928, 0.9382, 0.9340, 0.9235)),
    (0.01, 1e-6, 1.0): ((24.30, 28.47, 27.67, 26.37), (0.8960, 0.9415, 0.9346, 0.9234)),
    (0.01, 1e-7, 0.5): ((25.33, 29.41, 28.97, 27.78), (0.9103, 0.9497, 0.9459, 0.9343)),
    (0.005, 1e-7, 0.5): ((25.13, 29.06, 28.60, 27.65), (0.8940, 0.9368, 0.9361, 0.9291)),
    (0.01, 1e-6, 0.5): ((25.14, 29.30, 28.83, 27.68), (0.9087, 0.9472, 0.9462, 0.9336)),
    (0.005, 1e-6, 0.5): ((25.23, 29.06, 28.65, 27.74), (0.8884, 0.9339, 0.9358, 0.9295)),
}
_STATIC_HEART = {PSNR: (14.09, 19.09, 18.96, 14.01), SSIM: (0.5641, 0.7310, 0.7458, 0.5969)}
# The paper's weights are too small for a solver that converges: it stops its descent early instead.
# So only the ratio of each weight's two values carries over, about our default.
_USUAL_MU1, _USUAL_MU2 = (0.01 * 0.005) ** 0.5, (1e-6 * 1e-7) ** 0.5


def _stars(snr_db: float, bench: Bench, protocol: Protocol = STARS) -> Outcome:
    scan = bench.scan(replace(protocol, snr_db=snr_db))
    outcome = Outcome(
        f"Six stars, 12 views a gate, SNR {snr_db} dB", pictures={"truth": scan.truth}
    )
    psnr, ssim, static_psnr, static_ssim = _STARS[snr_db]
    outcome.add("lddmm", bench.run(scan, "lddmm"), {PSNR: psnr, SSIM: ssim, SECONDS: [29 * 60]})
    static = bench.run(scan, "lddmm", motion="none")
    outcome.add("static", static, {PSNR: static_psnr, SSIM: static_ssim})
    return outcome


def _heart(views: int, protocol: Protocol, bench: Bench) -> Outcome:
    scan = bench.scan(protocol)
    outcome = Outcome(f"Heart, {views} views a gate, SNR 14.9 dB", pictures={"truth": scan.truth})
    outcome.add("lddmm", bench.run(scan, "lddmm"), {SECONDS: [3 * 60]})
    for (mu1, mu2, sigma), (psnr, ssim) in _HEART.items():
        weights = {"prior_weight": mu1 / _USUAL_MU1, "motion_weight": mu2 / _USUAL_MU2}
        run = bench.run(scan, "lddmm", kernel_mm=sigma, time_steps=2, **weights)
        outcome.add(f"mu1={mu1:g} mu2={mu2:g} sigma={sigma:g}", run, {PSNR: psnr, SSIM: ssim})
    outcome.add("static", bench.run(scan, "lddmm", motion="none"), _STATIC_HEART)
    return outcome


def _soft_stars(bench: Bench) -> Outcome:
    outcomes = [(snr_db, _stars(snr_db, bench, white_and_soft(STARS))) for snr_db in _STARS]
    return by_noise("White stars with soft edges, 12 views a gate", outcomes)


def _stars_gap(bench: Bench) -> Outcome:
    paper = {PSNR: _STARS[14.67][0], SSIM: _STARS[14.67][1]}
    return explain_gap("Six stars", STARS, "lddmm", paper, star_variants(STARS), bench)


def _heart_gap(bench: Bench) -> Outcome:
    paper = dict(zip((PSNR, SSIM), _HEART[0.01, 1e-7, 0.5], strict=True))
    variants = {"20 views a gate": HEART}
    return explain_gap("Heart, 5 views a gate", SPARSE_HEART, "lddmm", paper, variants, bench)


def _baselines(name: str, protocol: Protocol, bench: Bench) -> Outcome:
    scan = bench.scan(protocol)
    outcome = Outcome(f"{name}, by methods that the paper lacks", pictures={"truth": scan.truth})
    for method in ("optical_flow", "tv_time", "fbp"):
        outcome.add(method, bench.run(scan, method))
    outcome.add("tv", bench.best_tv(scan))
    return outcome


PAPER = Paper(
    "Chen, Gris and Öktem, Joint image reconstruction and motion estimation for spatiotemporal "
    "imaging",
    "Runs named after a method use its defaults, but tv has the weight that is best against the "
    "truth. In the sweep, the geometric mean of the two values of mu1 stands for prior_weight=1, "
    "and that of mu2 for motion_weight=1. The paper's 20 views of the heart are read as each "
    "gate's; heart_five_views reads them as the total of all gates.",
    {
        "stars": partial(_stars, 14.67),
        "stars_noisy": partial(_stars, 7.7),
        "stars_noisiest": partial(_stars, 4.71),
        "stars_baselines": partial(_baselines, "Six stars at SNR 14.67 dB", STARS),
        "stars_gap": _stars_gap,
        "stars_soft": _soft_stars,
        "heart": partial(_heart, 20, HEART),
        "heart_five_views": partial(_heart, 5, SPARSE_HEART),
        "heart_baselines": partial(_baselines, "Heart", HEART),
        "heart_gap": _heart_gap,
    },
)
