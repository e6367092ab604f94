"""The CT's pose and breath, as those under which some image explains the events best.

With time of flight no activity can make up for a wrong attenuation (Defrise et al., 2012). It makes
up for most of it, though, so fitting the two in turn would crawl. Each Gauss-Newton step therefore
takes with it the change of the activity that hides it best.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from learned_motion.acquisitions.events._kernels import BACK, PROJECT, RATIO
from learned_motion.acquisitions.events.events import Events
from learned_motion.acquisitions.events.geometry import EventGeometry
from learned_motion.acquisitions.events.ordering import cache_order
from learned_motion.acquisitions.events.projector import EventProjector
from learned_motion.acquisitions.events.sampling import PairSample
from learned_motion.acquisitions.events.scanner import CrystalScanner
from learned_motion.acquisitions.events.tracing import Lines, Tracer
from learned_motion.core.grid import Grid
from learned_motion.core.units import CM_PER_MM
from learned_motion.corrections.pose._kernel import Floats
from learned_motion.corrections.pose.anatomy import Anatomy
from learned_motion.corrections.pose.place import Place
from learned_motion.deform.smoothing import gaussian_blur, resize
from learned_motion.motion.models.rigid import placed

_PAIRS_PER_EVENT, _FEWEST_PAIRS = 3, 4e5
_EVENTS_PER_SUBSET, _MOST_SUBSETS = 40_000, 8
# The curvature comes out up to twice too low along the body.
_STRIDE = 0.7
_CURVATURE_EVENTS, _HIDING_VOXELS, _HIDING_STEPS = 60_000, 8000, 6


class Consistency:
    """Some events with their `background`, and the activity on `grid` that last explained them."""

    def __init__(
        self, scanner: CrystalScanner, events: Events, background: Floats, grid: Grid, ct: Anatomy
    ) -> None:
        order, self._scanner, self._grid = cache_order(scanner, events), scanner, grid
        self._events, self._plain = events[order], Tracer(scanner.positions, grid)
        self._timed = Tracer(scanner.positions, grid, scanner.tof)
        own = scanner.efficiency(self._events.first, self._events.second)
        self._background = background[order] / own.clip(1e-20)
        sample = PairSample(scanner, max(_PAIRS_PER_EVENT * len(events), _FEWEST_PAIRS))
        lines, weights = (pairs := sample.whole()).events.posed_like(events), pairs.factors
        assert weights is not None
        crosses = self._plain.trace(PROJECT, Lines(lines), np.ones(grid.shape, np.float32))[0] > 0
        self._lines, self._weights = lines[crosses], weights[crosses]
        self._past_couch = self._passing(ct.couch, ct.grid)
        self._activity = torch.zeros(0)

    def improved(self, place: Place, blur: float, most_events: float, ribs: bool) -> Place:
        """Take a step, for which the map's edges are widened by `blur` of the body's radius.

        While the map is far off, the model is wrong by more than the noise. So the counts weigh
        against the prior as `most_events` would. Without `ribs`, those are smeared along the body,
        which keeps its height.
        """
        ct, grid = place.anatomy, placed(place.anatomy.grid, place.matrix)
        soft, sharp = ct.parts(place.field)
        bone = sharp if ribs else ct.without_ribs(sharp)
        by_mu, by_activity, trues = self._slopes(soft + bone, grid)
        changes, step = place.changes(soft, bone, blur), len(trues) // _CURVATURE_EVENTS + 1
        changes[0] *= ribs
        hiding, left = self._hidden(changes, grid, self._events[::step], trues[::step].copy())
        slope = changes.flatten(1) @ by_mu.flatten() + hiding.flatten(1) @ by_activity.flatten()
        curvature, prior = step * (left @ left.T).double().numpy(), np.eye(len(left))
        trust = min(most_events / len(trues), 1)
        move = np.linalg.solve(trust * curvature + prior, trust * slope.numpy() - place.values)
        move *= _STRIDE if ribs else 1
        self._activity *= torch.tensordot(torch.tensor(move).float(), hiding, 1).clamp(-1, 1).exp()
        ribbed = None if ribs else ct.height_of_ribs(sharp - bone, by_mu)
        covariance = np.linalg.inv(curvature + prior)
        return replace(place, values=place.values + move, covariance=covariance, ribs=ribbed)

    def _passing(self, mu_map: Tensor, grid: Grid) -> list[Floats]:
        """Return the share that gets through a map, along the events' lines and the sample's."""
        tracer, exponents = Tracer(self._scanner.positions, grid), (mu_map * -CM_PER_MM).numpy()
        both = self._events, self._lines
        return [np.exp(tracer.trace(PROJECT, Lines(it), exponents)[0]) for it in both]

    def _slopes(self, mu_map: Tensor, grid: Grid) -> tuple[Tensor, Tensor, Floats]:
        """Fit the activity. Return the slopes by map and log activity, and each event's trues."""
        events, lines = self._events, self._lines
        passed, counted = map(np.multiply, self._passing(mu_map, grid), self._past_couch)
        counted *= self._weights
        seen = torch.from_numpy(self._plain.trace(BACK, Lines(lines, None, counted))[1])
        image, passes = self._activity, 2
        if not len(image):
            visible = EventGeometry(self._scanner).visible(self._grid)
            image, passes = visible * (seen > 0) * (len(events) / seen.sum()), 3
        count = min(len(events) // _EVENTS_PER_SUBSET + 1, _MOST_SUBSETS)
        inverse = torch.where(seen > 1e-3 * seen.mean(), count / seen, 0)
        every = Lines(events, None, passed, self._background)
        for k in range(max(passes * count, 8)):
            some = replace(every, index=np.arange(k % count, len(events), count, dtype=np.uint32))
            image = image.lerp(gaussian_blur(image, [1.0] * 3), 0.02)
            image *= torch.from_numpy(self._timed.trace(RATIO, some, image.numpy())[1]) * inverse
        self._activity, tracer = image, Tracer(self._scanner.positions, grid)
        expected, back = self._timed.trace(RATIO, every, image.numpy())
        trues = 1 - (self._background + 1e-30) / (expected + 1e-30)
        counted *= self._plain.trace(PROJECT, Lines(lines), image.numpy())[0]
        excess = tracer.trace(BACK, Lines(lines, None, counted))[1]
        excess -= tracer.trace(BACK, Lines(events, None, trues))[1]
        return CM_PER_MM * torch.from_numpy(excess), image * (torch.from_numpy(back) - seen), trues

    def _hidden(
        self, changes: Tensor, grid: Grid, events: Events, trues: Floats
    ) -> tuple[Tensor, Tensor]:
        """Return the changes of log activity that hide those of the map, and what events still see.

        They are least squares by conjugate gradients, for all changes at once.
        """
        coarse, shares = self._grid.coarsened(0, _HIDING_VOXELS), torch.from_numpy(trues)
        events = events[np.arange(len(events))]
        project = EventProjector(self._scanner, events, coarse)
        left = EventProjector(self._scanner, events, grid, False)(changes) * (CM_PER_MM * shares)
        image = resize(self._activity, coarse.shape)
        scale = shares / project(image).clamp(min=1e-20)
        diagonal = image * project.adjoint(scale * shares)
        inverse = 1 / (diagonal + 0.05 * diagonal.mean())
        hiding = direction = torch.zeros(len(left), *coarse.shape)
        before = torch.ones(len(left))
        for _ in range(_HIDING_STEPS):
            slope = image * project.adjoint(scale * left)
            size = (slope.square() * inverse).sum((1, 2, 3))
            direction = slope * inverse + direction * (size / before).view(-1, 1, 1, 1)
            seen, before = scale * project(image * direction), size.clamp(min=1e-30)
            length = (size / seen.square().sum(1).clamp(min=1e-30))[:, None]
            hiding, left = hiding + length[..., None, None] * direction, left - length * seen
        return resize(hiding, self._grid.shape), left
