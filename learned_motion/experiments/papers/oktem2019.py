"""The Derenzo experiment of Öktem, Pouchol and Verdier."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from learned_motion.api.reconstruction import reconstruct
from learned_motion.core.motion import Motion
from learned_motion.core.study import Study
from learned_motion.experiments.comparison import Baselines, Best, best_psnr
from learned_motion.experiments.papers.bench import PSNR, Bench, Outcome, Paper, Row
from learned_motion.experiments.papers.store import Values
from learned_motion.experiments.simulation import Simulation, simulate

_INITIAL_ITERATIONS = (2, 4, 6, 10, 15, 29)
_ITERATIONS, _GAIN, _SHARE = "best iteration", "gain over gate 0 (dB)", "share of the gain (%)"
# Sections 3.2 and 3.3.
_PAPER_N_INIT = 6
_ALGORITHM_1 = {
    "weights": "voxelmorph",
    "refine": False,
    "check": False,
    "n_outer": 1,
    "subsets": 1,
}
_GATE_0 = {_ITERATIONS: [29]}
_NO_MOTION = {_GAIN: [2.2]}
_PROPOSED = {_ITERATIONS: [42], _GAIN: [1.0], _SHARE: [46]}


class _Derenzo:
    """One draw of the scan, and the table that its runs go into."""

    def __init__(self, title: str, bench: Bench) -> None:
        self._bench = bench
        self.simulation: Simulation = simulate("derenzo", bench.seed, size=bench.pixels)
        self.outcome = Outcome(title, pictures={"truth": self.simulation.truth})

    @cached_property
    def _baselines(self) -> Baselines:
        return Baselines.of(self.simulation)

    def add(
        self,
        name: str,
        study: Study,
        find_motion: Callable[[], Motion | None] = lambda: None,
        paper: dict[str, Any] | None = None,
    ) -> None:
        def compute() -> Values:
            motion = find_motion()
            best = best_psnr(study, motion, self.simulation.truth[0])
            gain = best.psnr - self._baselines.gate0_only.psnr
            return {
                PSNR: torch.tensor(best.psnr),
                _ITERATIONS: torch.tensor(best.iterations),
                _GAIN: torch.tensor(gain),
                _SHARE: torch.tensor(100 * self._baselines.share(best)),
                "image": _plain_image(study, motion, best),
            }

        bench = self._bench
        values = bench.store.get(f"{name} on Derenzo {bench.seed} at {bench.pixels}", compute)
        self.outcome.rows += [
            Row(name, quantity, [values[quantity].item()], (paper or {}).get(quantity, ()))
            for quantity in (PSNR, _ITERATIONS, _GAIN, _SHARE)
        ]
        self.outcome.pictures[name] = values["image"][None]

    def estimator(self, **options: Any) -> Callable[[], Motion | None]:
        """Return what finds the motion by Algorithm 1."""
        options |= {"prior": "none", "iterations": 1, "uncorrected": False}
        study, seed = self.simulation.study, self._bench.seed
        return lambda: reconstruct(study, "mmlem", seed=seed, **options).motion


def _plain_image(study: Study, motion: Motion | None, best: Best) -> Tensor:
    if motion is not None:
        pairs = zip(study.gates, motion.displacement, strict=True)
        study = replace(study, gates=tuple(replace(gate, motion=field) for gate, field in pairs))
    kind = "none" if motion is None else "given"
    return reconstruct(
        study, "mmlem", kind, prior="none", iterations=best.iterations, uncorrected=False
    ).image


def _uncorrected(bench: Bench) -> Outcome:
    scan = _Derenzo("ML-EM without motion correction (figure 3)", bench)
    study = scan.simulation.study
    scan.add("gate 0 alone", replace(study, gates=study.gates[:1]), paper=_GATE_0)
    for last in range(1, len(study.gates)):
        scan.add(f"gates 0 to {last}", replace(study, gates=study.gates[: last + 1]))
    scan.add("no motion", scan.simulation.still, paper=_NO_MOTION)
    return scan.outcome


def _iterations(bench: Bench) -> Outcome:
    scan = _Derenzo("Algorithm 1 with the paper's network, by n_init (figure 4)", bench)
    for count in _INITIAL_ITERATIONS[1:3] if bench.quick else _INITIAL_ITERATIONS:
        motion = scan.estimator(n_init=count, **_ALGORITHM_1)
        paper = _PROPOSED if count == _PAPER_N_INIT else None
        scan.add(f"n_init={count}", scan.simulation.study, motion, paper)
    return scan.outcome


def _corrected(bench: Bench) -> Outcome:
    scan = _Derenzo("The default motion beside one gate and the true motion (figure 5)", bench)
    study = scan.simulation.study
    scan.add("gate 0 alone", replace(study, gates=study.gates[:1]), paper=_GATE_0)
    scan.add(f"{bench.motion} motion", study, scan.estimator(motion=bench.motion), _PROPOSED)
    scan.add("true motion", study, lambda: scan.simulation.motion)
    return scan.outcome


PAPER = Paper(
    "Öktem, Pouchol and Verdier, Spatiotemporal PET reconstruction using ML-EM with learned "
    "diffeomorphic deformation",
    "Every figure is plain (M-)ML-EM at the iteration that is best against the truth, as in the "
    "paper. The sweep of n_init uses the paper's network, trained here, and the learned motion "
    "is the default one.",
    {"uncorrected": _uncorrected, "iterations": _iterations, "corrected": _corrected},
)
