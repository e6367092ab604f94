"""The check, before any long work, that a study's model explains its counts."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from torch import Tensor

from learned_motion.acquisitions.events.study import ListModeStudy
from learned_motion.acquisitions.validation import check_mu_map, validate_study
from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid
from learned_motion.core.image import Image
from learned_motion.core.measurements import Measurements
from learned_motion.core.study import Gate, Study
from learned_motion.corrections.check.aside import find_aside
from learned_motion.corrections.check.pooling import (
    GEOMETRIES,
    Array,
    pool_events,
    pool_gate,
    trues_beyond_ends,
)
from learned_motion.corrections.check.verdict import Finding, weigh, weigh_background, weigh_length
from learned_motion.corrections.surroundings import axial_axis
from learned_motion.io.orientation import axes_matrix, to_patient
from learned_motion.io.study.overlap import GUESSED_MM, LEAST_KEPT, share_kept
from learned_motion.motion.models.rigid import placed
from learned_motion.solvers.ranks import Ranks

_NARROW = 0.5
# Of a large sinogram, the fits read this many views, and the test of its background two.
_VIEWS = 16
# Maps of one patient's breaths differ by less than this share, and need no check of their own.
_ALIKE = 0.2


def check_study(study: Study | ListModeStudy, reference: int = 0) -> list[str]:
    """Refuse a study that is invalid or that its counts contradict; tell what passed narrowly.

    Every rank makes this same call.
    """
    if isinstance(study, Study):
        validate_study(study, Ranks.current().owns)
    elif study.mu_map is not None:
        check_mu_map(study.mu_map.values, study)
        _check_coverage(study.mu_map, study)
    notes: list[str] = []
    for where, findings in findings_of(study, reference):
        grave = [it for it in findings if it.weight >= 1]
        told = grave or [it for it in findings if it.weight >= _NARROW]
        words = " Also, ".join(f"{it.cause}. {it.mend}." for it in told)
        if grave and "counts" not in study.insist:
            raise InputError(
                f"The study does not explain the counts{where}: {words} To reconstruct it as it "
                "is, add 'insist: [counts]'."
            )
        if told and not notes:
            outcome = "was overruled by 'insist'" if grave else "passed narrowly"
            notes.append(f"The check of the counts{where} {outcome}: {words}")
    return notes


def _check_coverage(mu_map: Image, study: ListModeStudy) -> None:
    """Refuse a mu-map that the events cannot complete, or that the image cuts off."""
    if "coverage" in study.insist:
        return
    grid, axis = study.grid, axial_axis(study.grid)
    (low, high), (start, stop) = mu_map.grid.bounds, grid.bounds
    lacking = max(low[0] - start[0], stop[0] - high[0])
    insist = "To go on regardless, add 'insist: [coverage]' to the study."
    if study.scan.scanner.tof is None and lacking > GUESSED_MM + grid.spacing[axis]:
        raise InputError(
            f"The mu-map lacks {lacking:.0f} mm of the scan's length, and without time of flight "
            f"the events cannot show what lies there. Give a longer 'mu_map'. {insist}"
        )
    if study.grid_given and (kept := share_kept(mu_map, grid, axis)) < LEAST_KEPT:
        raise InputError(
            f"The image is narrower than the mu-map: {1 - kept:.0%} of the attenuation lies beside "
            f"it, and would go uncorrected. Widen the study's 'image', or leave it out. {insist}"
        )


def findings_of(
    study: Study | ListModeStudy, reference: int
) -> Iterator[tuple[str, list[Finding]]]:
    if isinstance(study, ListModeStudy):
        yield "", weigh(pool_events(study), "the mu-map", partial(_to_turn, study))
        return
    seen: list[Tensor | None] = []
    for index in dict.fromkeys((reference, *range(len(study.gates)))):
        gate = study.gates[index]
        key = "mu_map" if gate.mu_map is None else f"gates[{index}].mu_map"
        mu_map = study.mu_map if gate.mu_map is None else gate.mu_map
        if not _can_pool(study, gate, mu_map):
            continue
        is_new = not any(_alike(mu_map, other) for other in seen)
        if is_new or gate.background is not None:
            seen += [mu_map] * is_new
            name = f"the mu-map {study.names.get(key, f'({key})')}" if is_new else None
            work = partial(_of_gate, study, index, mu_map, name)
            yield f" of gates[{index}]", Ranks.current().once(work, index)


def map_aside(study: Study, reference: int) -> Grid | None:
    """Return where the counts put the voxels of a checked study's mu-map, if not on its grid."""
    gate, grid, mu_map = study.gates[reference], study.grid, study.mu_map
    is_shared = all(it.mu_map is None for it in study.gates) and "counts" not in study.insist
    if mu_map is None or not (is_shared and _can_pool(study, gate, mu_map)):
        return None

    def work() -> Array | None:
        pooled = pool_gate(gate, grid, mu_map, _VIEWS)
        if pooled.grid is None or (pose := find_aside(pooled)) is None:
            return None
        own = np.linalg.inv(pooled.grid.affine) @ pose @ pooled.grid.affine
        return np.asarray(own[-grid.ndim - 1 :, -grid.ndim - 1 :])

    in_voxels = Ranks.current().once(work, reference)
    if in_voxels is None:
        return None
    return placed(grid, grid.affine @ in_voxels @ np.linalg.inv(grid.affine))


def _can_pool(study: Study, gate: Gate, mu_map: Tensor | None) -> bool:
    is_pet = study.noise == "poisson" or mu_map is not None
    return is_pet and type(gate.geometry) in GEOMETRIES and not isinstance(gate.data, Measurements)


def _of_gate(study: Study, index: int, mu_map: Tensor | None, name: str | None) -> list[Finding]:
    pooled = pool_gate(study.gates[index], study.grid, mu_map, 2 if name is None else _VIEWS)
    excess = weigh_background(pooled)
    if name is None or excess.weight >= 1:
        return [excess]
    length = weigh_length(trues_beyond_ends(study.gates[index], study.grid))
    return [excess, length, *weigh(pooled, name, partial(_to_turn, study))]


def _alike(one: Tensor | None, other: Tensor | None) -> bool:
    if one is None or other is None or one is other:
        return one is other
    return bool(one.dist(other) <= _ALIKE * other.norm())


def _to_turn(study: Study | ListModeStudy, matrix: Array) -> str:
    """Name the keys that turn the map by `matrix`, or the scanner the other way."""
    if not np.isin(matrix, (-1, 0, 1)).all():
        return "Correct the map's header, or the angles of the views"
    if isinstance(study, Study):
        frame, ndim = np.eye(3), study.grid.ndim
        frame[-ndim:, -ndim:] = study.grid.direction
        axes = _letters(frame @ matrix @ frame.T)
        return f"Add 'mu_map_axes: {axes}', or correct the map's header or 'patient_position'"
    posture = to_patient("LPS", study.scan.patient_position or "HFS")
    gantry = _letters(posture.T @ matrix.T @ posture @ axes_matrix(study.scan.gantry_axes))
    return (
        f"Add 'gantry_axes: {gantry}' if the map lies as the patient did, or else "
        f"'mu_map_axes: {_letters(matrix)}'; and check 'patient_position'"
    )


def _letters(matrix: Array) -> str:
    rows = np.abs(matrix).argmax(0)
    return "".join("SIPALR"[2 * rows[at] + (matrix[rows[at], at] < 0)] for at in (2, 1, 0))
