"""The checks that every study passes before a solver sees it, however it was made."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from torch import Tensor

from learned_motion.acquisitions.sinograms.measurements import measurements_of
from learned_motion.core.errors import InputError
from learned_motion.core.study import Gate, Study
from learned_motion.core.units import WATER_PER_CM

if TYPE_CHECKING:
    from learned_motion.acquisitions.events.study import ListModeStudy

# From a chest that is mostly lung, to just below water as SPECT or CT see it.
_PLAUSIBLE_TISSUE = (0.025, 0.14)
# Denser than lead, and far below any CT's numbers.
DENSEST_PER_CM = 5.0
_AIR_IN_A_CT = -700
_SAMPLED_VOXELS = 200_000


def validate_study(study: Study, is_read: Callable[[int], bool] = lambda _: True) -> None:
    """Raise an `InputError` unless the study is sound.

    `is_read` tells whether this process reads a gate's data.
    """
    shape = study.grid.shape
    _check_image("The study's mu_map", study.mu_map, shape)
    _check_image("The template", study.template, shape)
    for index, gate in enumerate(study.gates):
        try:
            _check_gate(gate, study, is_read(index))
        except InputError as error:
            raise InputError(f"gates[{index}]: {error}") from None
    check_gates_alike(study)
    for values in (study.mu_map, *(gate.mu_map for gate in study.gates)):
        check_mu_map(values, study)


def check_gates_alike(study: Study) -> None:
    """Refuse a key that only some gates have."""
    keys = ["time", "weights"]
    if "gates" not in study.insist:
        keys += ["multiplicative", "background", *(["mu_map"] if study.mu_map is None else [])]
    for key in keys:
        has = [getattr(gate, key) is not None for gate in study.gates]
        if any(has) and not all(has):
            raise InputError(
                f"gates[{has.index(False)}] has no '{key}', but other gates have. Add it"
                + ("." if key in keys[:2] else ", or add 'insist: [gates]' to go without.")
            )


def implausible_tissue(mu_map: Tensor) -> float | None:
    """Return a map's usual value in the body, if that is unlike tissue's in 1/cm."""
    sample = mu_map.flatten()[:: mu_map.numel() // _SAMPLED_VOXELS * 2 + 1]
    body = sample[sample > sample.max() / 50]
    tissue = float(body.float().quantile(0.75)) if len(body) else 0.0
    return None if _PLAUSIBLE_TISSUE[0] <= tissue <= _PLAUSIBLE_TISSUE[1] else tissue


def _check_gate(gate: Gate, study: Study, is_read: bool) -> None:
    if not 0 < gate.duration < math.inf:
        raise InputError(f"'duration' must be positive and finite, not {gate.duration}.")
    if gate.time is not None and not math.isfinite(gate.time):
        raise InputError(f"'time' must be finite, not {gate.time}.")
    if gate.weights is not None and study.noise == "poisson":
        raise InputError("'weights' are for noise='gaussian'; counts carry their own variance.")
    _check_image("'mu_map'", gate.mu_map, study.grid.shape)
    _check_image("'motion'", gate.motion, (study.grid.ndim, *study.grid.shape))
    if is_read:
        measurements_of(gate).validate(gate, study.grid, study.noise == "poisson")


def _check_image(name: str, values: Tensor | None, shape: Sequence[int]) -> None:
    if values is None:
        return
    if tuple(values.shape) != tuple(shape):
        raise InputError(
            f"{name} has the shape {tuple(values.shape)}, but the study's grid needs {shape}. "
            "Resample it onto that grid, in the order [component,] [z,] y, x."
        )
    if not all(end.isfinite() for end in values.aminmax()):
        raise InputError(f"{name} holds NaN or infinite values. Replace them.")


def check_mu_map(mu_map: Tensor | None, study: "Study | ListModeStudy") -> None:
    if mu_map is None or study.sources:  # A study file has had its units checked, or states them.
        return
    _check_image("The mu_map", mu_map, mu_map.shape)
    insists = "counts" in study.insist
    if mu_map.min() < _AIR_IN_A_CT:
        raise InputError("A mu-map looks like a CT. Convert it to 1/cm at 511 keV.")
    if (tissue := implausible_tissue(mu_map)) and (tissue > DENSEST_PER_CM or not insists):
        raise InputError(
            f"A mu-map is about {tissue:.3g} in the body, where water has {WATER_PER_CM}. Convert "
            "it to 1/cm" + (", or add insist=['counts']." if tissue <= DENSEST_PER_CM else ".")
        )
