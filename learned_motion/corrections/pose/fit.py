"""The pose in time, from the events alone.

Short windows of events are fitted by likelihood to an image of the whole scan, which is made again
with the poses found. Each half of the events is fitted to the other half's image, or its own
counts would hold it in place.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import eigh
from scipy.ndimage import gaussian_filter1d

from learned_motion.acquisitions.events.events import Events
from learned_motion.acquisitions.events.posed import PoseTable
from learned_motion.acquisitions.events.scan import ListModeScan
from learned_motion.acquisitions.events.scratch import pieces
from learned_motion.core.poses import Poses, moved, rigid
from learned_motion.corrections.breathing.signal import Signal
from learned_motion.corrections.pose._kernel import CELLS
from learned_motion.corrections.pose.evidence import Evidence
from learned_motion.corrections.pose.smoother import Array, smoothed
from learned_motion.corrections.pose.template import Template
from learned_motion.corrections.randoms import Randoms

_WINDOW_SECONDS, _WINDOW_EVENTS, _MOST_WINDOWS = (0.25, 1.0), 10_000, 20_000
# More than these add little to a rough look, to a fine image, to the curvature and to a second.
_ROUGH_EVENTS, _IMAGE_EVENTS, _CURVATURE_EVENTS, _EVENTS_A_SECOND = 1.5e6, 6e6, 4e5, 1e5
# A bolus arrives, and a breath turns, in about so many seconds.
_BOLUS_SECONDS, _BREATH_SECONDS = 2.5, 1.5
# In crystals. Smaller motions do not disturb a breathing signal.
_FELT = 0.1
# A tracer's change has so many courses. In simulations they feign a pose twice as well as a bend.
_COURSES, _FEIGNS = 3, 2.0


class PoseFit:
    """Six numbers for each window, which take its lines to the images of the two halves.

    Attributes:
        probes: six points with the counts' centre and spread.
        evidence, first: that of the last look, and that before any poses.
    """

    evidence: Evidence

    def __init__(self, scan: ListModeScan, randoms: Randoms) -> None:
        seconds = np.clip(_WINDOW_EVENTS * scan.duration / len(scan.prompts), *_WINDOW_SECONDS)
        self._scan, self._seconds = scan, max(seconds, scan.duration / _MOST_WINDOWS)
        self._of_block = np.unique(scan.times // self._seconds, return_inverse=True)[1]
        self._times = np.bincount(self._of_block, scan.times) / np.bincount(self._of_block)
        self._counts = np.bincount(self._of_block, scan.prompts.counts)
        self._windows = scan.prompts.per_event(self._of_block.astype(np.uint16))
        self._vectors, events = np.zeros((len(self._times), 6)), scan.prompts.events
        some = events[np.arange(0, len(events), len(events) // 200_000 + 1)]
        flat = Template.uniform(scan.scanner, randoms, some, len(events))
        self._pivot, self.probes, self._halves = flat.grid.centre, flat.probes, [flat, flat]
        self._remake(_ROUGH_EVENTS, 2, 2)
        self.probes, self._start = self._halves[0].probes, self._halves
        self.look()
        self.first = self.evidence

    def restart(self) -> None:
        self._vectors, self._halves, self.evidence = 0 * self._vectors, self._start, self.first

    @property
    def poses(self) -> Poses:
        return Poses(self._times, np.linalg.inv(rigid(self._vectors, self._pivot)))

    @property
    def spread(self) -> float:
        """How far the body is from its mean place, as a root mean square in mm."""
        return self._spread(self._vectors)

    def look(self, finely: bool = False) -> None:
        """Make the images with the poses so far, and gather the `evidence` against them."""
        if self._vectors.any():
            self._remake(*(_IMAGE_EVENTS, 1) if finely else (_ROUGH_EVENTS, 2))
        most = max(_EVENTS_A_SECOND * self._scan.duration, _IMAGE_EVENTS)
        slopes = np.zeros((2, len(self._times), CELLS**3, 6))
        counts, variances = np.zeros(slopes.shape[:2]), np.zeros((CELLS**3, 6, 6))
        for piece in pieces(len(self._windows), 2):
            for half, some in enumerate(self._sample(most if finely else _ROUGH_EVENTS, piece)):
                own, products = self._halves[1 - half].scores(some)
                slopes[half] += own
                counts[half] += np.bincount(np.asarray(some.pose), None, len(self._times))
                variances += products
        variances /= counts.sum()
        drag = self._halves[0].drag(self.probes) / len(self._windows)
        dragged = np.einsum("hw,cij,wj->hwci", counts, drag, self._vectors, optimize=True)
        curvature = self._curvature(variances.sum(0), drag.sum(0))
        self.evidence = Evidence(slopes + dragged, counts, variances, curvature)

    def step(self, signal: Signal | None) -> float:
        """Take a Gauss-Newton step, smoothed in time, and return its size in mm."""
        (values, feigned, whitening), counts = self._measured(signal), self.evidence.counts
        vectors = smoothed(_pooled(values, counts), counts.sum(0), feigned)
        vectors = vectors @ np.linalg.inv(whitening)
        before, self._vectors = self._vectors, vectors - np.average(vectors, 0, self._counts)
        return self._spread(self._vectors - before)

    def sureness(self, signal: Signal | None) -> float:
        """Return the deviations by which one half of the events confirms the other's course."""
        (values, feigned, _), weights = self._measured(signal), self.evidence.counts
        trial = smoothed(values[0], weights[0], feigned)
        trial -= np.average(trial, 0, weights[1])
        gain, variance = (np.sum(weights[1] @ (trial * it)) for it in (values[1], trial))
        return float(gain / math.sqrt(variance + 1e-30))

    def courses(self) -> tuple[Array, Array]:
        """Return the principal components of the motion in time, and their sizes in mm."""
        moves = self._moves(self._vectors)
        courses, sizes, _ = np.linalg.svd(moves - moves.mean(0), full_matrices=False)
        return courses, sizes / math.sqrt(len(moves))

    def rebased(self, signal: Signal) -> Signal:
        """A shift moves the organs as a breath does. But exhalations end alike in every pose."""
        courses, sizes = self.courses()
        felt = courses.T[sizes > _FELT * self._scan.scanner.pitch]
        columns = [np.interp(signal.times, self._times, it) for it in felt]
        design, swing = np.column_stack([np.ones_like(signal.times), *columns]), signal.swing()
        low = swing <= np.quantile(swing, 1 / 3)
        factors = np.linalg.lstsq(design[low], signal.values[low])[0]
        return Signal(signal.times, signal.values - design[:, 1:] @ factors[1:])

    def in_windows(self, signal: Signal, power: int = 1) -> Array:
        values = signal.at(self._scan.times) ** power
        return np.bincount(self._of_block, values) / np.bincount(self._of_block)

    def _measured(self, signal: Signal | None) -> tuple[Array, Array, Array]:
        """Return each half's own poses, what may feign some, and the matrix that whitened them."""
        whitening, counts = self.evidence.whitening, self.evidence.counts
        values, bends = (self._vectors + self.evidence.steps) @ whitening, self.evidence.bends
        if signal is None:
            return values, self._feigned(bends), whitening
        # What follows the breath shows in quick changes, few of which hold one of the pose.
        signal, lag = self.rebased(signal), math.ceil(_BREATH_SECONDS / self._seconds)
        design = np.stack([self.in_windows(signal, power) for power in (1, 2)], 1)
        design, noise = design - design.mean(0), 1 / counts.sum(0).clip(1)[:, None]
        rises, changes, bendings = (
            (it[lag:] - it[:-lag]) / np.sqrt(noise[lag:] + noise[:-lag])
            for it in (design, _pooled(values, counts), bends)
        )
        kept = np.ones(len(rises), bool)
        for _ in range(3):
            fitted = np.linalg.pinv(rises * kept[:, None])
            left = changes - rises @ (fitted @ changes)
            kept = (squares := np.square(left).sum(1)) <= 4 * np.median(squares)
        # No two breaths are alike, which counts as noise.
        variances, axes = np.linalg.eigh(left[kept].T @ left[kept] / kept.sum())
        calm = axes / np.sqrt(variances.clip(1))
        feigned = self._feigned(bends - design @ (fitted @ bendings))
        return (values - design @ (fitted @ changes)) @ calm, feigned, whitening @ calm

    def _feigned(self, bends: Array) -> Array:
        """Return the chief slow courses of the `bends`, at the size of a pose that goes with them.

        A tracer on its way feigns a pose by about as much as it feigns any other motion.
        """
        counts, width = self.evidence.counts.sum(0)[:, None], _BOLUS_SECONDS / self._seconds
        sums, counts = (gaussian_filter1d(it, width, 0) for it in (bends * counts, counts + 1))
        courses, sizes, _ = np.linalg.svd(sums / np.sqrt(counts), full_matrices=False)
        # Noise alone reaches this size (Marchenko and Pastur), and a shift about twice that.
        chance = math.sqrt(len(bends) / (3.5 * width)) + math.sqrt(bends.shape[1])
        sizes *= max(1 - (2 * chance / (sizes[0] + 1e-9)) ** 2, 0) / math.sqrt(bends.shape[1])
        return np.asarray(_FEIGNS * courses * sizes / np.sqrt(counts))[:, :_COURSES]

    def _curvature(self, variance: Array, drag: Array) -> Array:
        """Measure it by moving lines. The image's noise and blur set it off from the variance."""
        events, template = self._sample(_CURVATURE_EVENTS)[0], self._halves[1]
        assert events.poses is not None
        units = 100 * np.linalg.norm(self._moves(np.eye(6) / 100), axis=1)
        steps, means = 0.7 * template.blur * min(template.grid.spacing) / units, []
        for nudge in rigid(np.eye(7, 6, -1) * steps, self._pivot):
            table = replace(events.poses, matrices=nudge @ events.poses.matrices)
            means.append(template.scores(replace(events, poses=table))[0].sum((0, 1)) / len(events))
        slope = (means[0] - np.array(means[1:])) / steps[:, None] - drag.T
        ratios, axes = eigh((slope + slope.T) / 2, variance)
        return np.asarray(variance @ axes * ratios.clip(0.1) @ axes.T @ variance)

    def _remake(self, most: float, blur: float, passes: int = 1) -> None:
        pairs, counts = list(zip(self._halves, self._sample(most), strict=True)), len(self._windows)
        # With `blur` 1, this many voxels tell the most about the turns of a simulated head.
        blur *= max(((len(pairs[0][1]) + 1) / self._halves[0].grid.size / 2) ** -0.2, 0.6)
        self._halves = [replace(it.updated(own, counts, passes), blur=blur) for it, own in pairs]

    def _sample(self, most: float, piece: range | None = None) -> list[Events]:
        """Return two halves of about so many events in the poses so far, or a `piece` of them."""
        matrices = rigid(self._vectors, self._pivot)
        table = PoseTable(matrices, self._counts, self._counts, self.probes)
        events = replace(self._scan.prompts.events, pose=self._windows, poses=table)
        step = 2 * max(round(len(events) / most), 1)
        start, stop = (piece.start, piece.stop) if piece else (0, len(events))
        return [events[np.arange(start + (half - start) % step, stop, step)] for half in range(2)]

    def _moves(self, vectors: Array) -> Array:
        moves = moved(rigid(vectors, self._pivot), self.probes) - self.probes
        return moves.reshape(len(vectors), -1) / math.sqrt(len(self.probes))

    def _spread(self, vectors: Array) -> float:
        return math.sqrt(np.average(np.square(self._moves(vectors)).sum(1), weights=self._counts))


def _pooled(values: Array, weights: Array) -> Array:
    return np.asarray((values * weights[..., None]).sum(0) / weights.sum(0).clip(1e-9)[:, None])
