"""The experiments of Gris, Chen and Öktem on reconstruction through metamorphosis."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from learned_motion.acquisitions.parallel.geometry import ParallelGeometry
from learned_motion.core.study import Gate
from learned_motion.experiments.papers.bench import SSIM, Bench, Outcome, Paper, Run
from learned_motion.experiments.papers.scans import (
    HEAD,
    HEAD_SERIES,
    TRIANGLES,
    Protocol,
    StudyWithTruth,
)

# Table 1: SSIM by the kernel's width. Its PSNR is on another scale.
_KERNELS = {0.3: 0.660, 0.6: 0.703, 1: 0.737, 2: 0.769, 3: 0.766, 5: 0.764, 10: 0.682}
# The self-check would drop a motion that the source can stand in for, and the kernel with it.
# SSIM counts every ripple in the flat background, so the source is held smoother than by default.
_SWEEP_OPTIONS = {"check": False, "source_tv_weight": 2}
# Kernels up to this width fit the noise, and are also run with this weight.
_NARROW, _STIFF = 1, 30
# Figure 4: (gamma, tau).
_WEIGHTS = ((1e-1, 1e-5), (1e-3, 1e-3), (1e-5, 1e-1))


def _start(title: str, scan: StudyWithTruth) -> Outcome:
    assert scan.study.template is not None
    return Outcome(title, pictures={"template": scan.study.template[None], "truth": scan.truth})


def _add_with_parts(outcome: Outcome, name: str, run: Run, ssim: float | None = None) -> None:
    outcome.add(name, run, {SSIM: [ssim]} if ssim else None)
    for part in ("deformation_only", "intensity_only"):
        outcome.pictures[f"{name}: {part.replace('_', ' ')}"] = run.extras[part]


def _one_gate(title: str, protocol: Protocol, bench: Bench) -> Outcome:
    scan = bench.scan(protocol)
    outcome = _start(f"{title}, 100 views, SNR {protocol.snr_db} dB", scan)
    run = bench.run(scan, "metamorphosis", frames_between=3)
    _add_with_parts(outcome, "metamorphosis", run)
    outcome.pictures["metamorphosis: from time 0 to 1"] = run.extras["frames"]
    outcome.add("lddmm", bench.run(scan, "lddmm"))
    return outcome


def _weights(bench: Bench) -> Outcome:
    scan = bench.scan(TRIANGLES)
    outcome = _start("Triangles, by the weights of motion and source", scan)
    for gamma, tau in _WEIGHTS:
        run = bench.run(
            scan,
            "metamorphosis",
            kernel_mm=2,
            motion_weight=gamma / 1e-3,
            source_weight=tau / 1e-3,
            source_tv_weight=(tau / 1e-3) ** 0.5,
        )
        _add_with_parts(outcome, f"gamma={gamma:g} tau={tau:g}", run)
    return outcome


def _kernels(bench: Bench) -> Outcome:
    scan = bench.scan(TRIANGLES)
    outcome = _start("Triangles, by the kernel's width", scan)
    for sigma, ssim in _KERNELS.items():
        run = bench.run(scan, "metamorphosis", kernel_mm=sigma, **_SWEEP_OPTIONS)
        _add_with_parts(outcome, f"sigma={sigma:g}", run, ssim)
        if sigma <= _NARROW:
            options = _SWEEP_OPTIONS | {"motion_weight": _STIFF}
            run = bench.run(scan, "metamorphosis", kernel_mm=sigma, **options)
            outcome.add(f"sigma={sigma:g} motion_weight={_STIFF}", run, {SSIM: [ssim]})
    return outcome


def _series(bench: Bench) -> Outcome:
    scan = bench.scan(HEAD_SERIES)
    outcome = _start("Head with an appearing disc, 10 gates of 10 views in a wedge", scan)
    _add_with_parts(outcome, "metamorphosis", bench.run(scan, "metamorphosis"))
    outcome.add("lddmm", bench.run(scan, "lddmm"))
    outcome.add("static tv", bench.run(scan, "lddmm", motion="none"))
    fbp = bench.run(_as_one_gate(scan), "fbp")
    outcome.add("static fbp", fbp._replace(gates=fbp.gates.expand_as(scan.truth)))
    return outcome


def _as_one_gate(scan: StudyWithTruth) -> StudyWithTruth:
    gates = scan.study.gates
    geometries = [cast(ParallelGeometry, gate.geometry) for gate in gates]
    angles = np.concatenate([geometry.angles for geometry in geometries])
    data = np.concatenate([np.asarray(gate.sinogram) for gate in gates])
    merged = Gate(data, replace(geometries[0], angles=tuple(angles)))
    return replace(scan, study=replace(scan.study, gates=(merged,)))


PAPER = Paper(
    "Gris, Chen and Öktem, Image reconstruction through metamorphosis",
    "The paper gives figures only for its sweep of kernels, and no noise level for its series, "
    f"which has Gaussian noise at an SNR of {HEAD_SERIES.snr_db:g} dB here. Runs named after a "
    "method use its defaults. In the sweep of weights, gamma = tau = 1e-3 stand for the defaults. "
    "The source is under total variation as well as the paper's squared norm. The sweep of "
    "kernels has motion.check=false and source_tv_weight=2.",
    {
        "intensities": partial(_one_gate, "Triangles with other intensities", TRIANGLES),
        "topology": partial(_one_gate, "Head with a new disc", HEAD),
        "weights": _weights,
        "kernels": _kernels,
        "series": _series,
    },
)
