"""Looking for rigid motion and for breathing, so that neither passes for the other."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from learned_motion.acquisitions.events.posed import MOST_POSES, PoseTable
from learned_motion.acquisitions.events.scan import ListModeScan
from learned_motion.core.poses import Poses
from learned_motion.core.progress import track
from learned_motion.corrections.breathing.signal import Finding, Signal, find_breathing
from learned_motion.corrections.decay import exposures
from learned_motion.corrections.pose.evidence import CELL_NOISE
from learned_motion.corrections.pose.fit import PoseFit
from learned_motion.corrections.pose.smoother import Array
from learned_motion.corrections.randoms import Randoms

_FEWEST_SECONDS, _FEWEST_EVENTS = 4.0, 20_000
_ROUGH_ROUNDS, _FINE_ROUNDS = 8, 2
_SURE = 4.5  # standard deviations
# As a root mean square, in crystals. Less blurs nothing; a breath's own changes reach the second.
_LEAST, _LEAST_WITH_BREATH = 0.08, 0.2
# Of what goes with the signal, rigid motion leaves up to 4% in simulated heads, and 11% or more in
# torsos. Where few counts leave a doubt, the size decides: a head's probes lie within so many mm.
_STIFF, _SUPPLE, _HEAD_MM = 0.04, 0.11, 105.0
_DOUBT = 2 * math.sqrt(CELL_NOISE)
_MOMENT_SECONDS = 0.05


@dataclass(frozen=True, eq=False)
class Course:
    """What the events show of the patient's motion, as it is saved.

    Attributes:
        probes: six points with the counts' centre and spread.
        signal: the times and the depths of breath; None also if what they followed was rigid.
        times, matrices: of the poses, which start from the mean one; None if the patient kept that.
    """

    probes: Tensor
    signal: Tensor | None
    score: float | None
    fidelity: float
    times: Tensor | None = None
    matrices: Tensor | None = None

    @classmethod
    def of(cls, probes: Array, found: Finding, poses: Poses | None = None) -> "Course":
        own = found.signal
        signal = None if own is None else torch.tensor(np.stack([own.times, own.values]))
        rest = (poses.times, poses.matrices) if poses else ()
        tensors = (torch.tensor(it).contiguous() for it in rest)
        return cls(torch.tensor(probes), signal, found.score, found.fidelity, *tensors)

    @property
    def poses(self) -> Poses | None:
        return None if self.times is None else Poses(*map(np.asarray, (self.times, self.matrices)))

    @property
    def breathing(self) -> Finding:
        signal = None if self.signal is None else Signal(*self.signal.numpy())
        return Finding(signal, self.score, self.fidelity)


def find_course(scan: ListModeScan, randoms: Randoms) -> Course:
    """Fit poses to all that moves. If they leave a breath unexplained, fit them beside it."""
    found = find_breathing(scan)
    if np.ptp(scan.times) < _FEWEST_SECONDS or len(scan.prompts) < _FEWEST_EVENTS:
        steps = np.eye(3) * scan.scanner.radius / 4
        return Course.of(scan.scanner.centre + np.concatenate([steps, -steps]), found)
    fit = PoseFit(scan, randoms)
    moves = _moves(fit, None, _LEAST * scan.scanner.pitch)
    if found.signal is not None and not _is_supple(fit, found.signal):
        found = replace(found, signal=None, fidelity=0.0)
    elif found.signal is not None:
        fit.restart()
        if moves := _moves(fit, found.signal, _LEAST_WITH_BREATH * scan.scanner.pitch):
            again = find_breathing(posed(scan, fit.poses, fit.probes))
            found = again if again.signal else found
    if not moves:
        return Course.of(fit.probes, found)
    for _ in track(range(_FINE_ROUNDS), "Following the pose"):
        fit.look(finely=True)
        fit.step(found.signal)
    signal = found.signal and fit.rebased(found.signal).normalised()
    return Course.of(fit.probes, replace(found, signal=signal), fit.poses)


def posed(scan: ListModeScan, poses: Poses, probes: Array) -> ListModeScan:
    """Return the scan with each prompt's line moved back by the pose of its moment."""
    moment = max(_MOMENT_SECONDS, 1.01 * np.ptp(scan.times) / MOST_POSES)
    _, rows, blocks = np.unique(scan.times // moment, return_inverse=True, return_counts=True)
    times, exposure, counts = (
        np.bincount(rows, it) for it in (scan.times, exposures(scan), scan.prompts.counts)
    )
    table = PoseTable(np.linalg.inv(poses.at(times / blocks)), exposure, counts, probes)
    pose = scan.prompts.per_event(rows.astype(np.uint16))
    events = replace(scan.prompts.events, pose=pose, poses=table)
    return replace(scan, prompts=replace(scan.prompts, events=events))


def _moves(fit: PoseFit, signal: Signal | None, least_mm: float) -> bool:
    """Fit a sample of the events until the poses settle, and tell whether the patient moves."""
    if fit.sureness(signal) < _SURE:
        return False
    for _ in range(_ROUGH_ROUNDS):
        change = fit.step(signal)
        fit.look()
        if change < max(least_mm, 0.2 * fit.spread):
            break
    # A tracer that moves on shifts the counts too, in both halves alike, but not as one body. Its
    # change may outweigh that of a true course, whose jerks then still show it to be rigid.
    course = fit.courses()[0][:, 0]
    jerks = course - gaussian_filter1d(course, len(course) / 20, mode="nearest")
    for part, slack in ((course, _DOUBT), (jerks, -_DOUBT)):
        (before, rigid), (cells, whole) = fit.first.gains(part), fit.evidence.gains(part)
        # Without time of flight, even right poses leave the cells much to gain. The first look,
        # in which no line has moved yet, is free of that.
        if cells - whole < before / 2 + slack or before - rigid < _STIFF * before + slack:
            return fit.spread > least_mm
    return False


def _is_supple(fit: PoseFit, signal: Signal) -> bool:
    """Tell whether the poses left as much of what went with the signal as breathing would."""
    swings = fit.in_windows(Signal(signal.times, signal.swing()))
    before, (cells, whole) = fit.first.gains(swings)[0], fit.evidence.gains(swings)
    if np.ptp(fit.probes[:, 1:], axis=0).max() / 2 > _HEAD_MM:
        return cells - whole > _STIFF * before - _DOUBT
    return cells - whole > _SUPPLE * before + _DOUBT
