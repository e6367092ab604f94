"""An image to which events are fitted. It holds their attenuation and scatter, which move along."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from learned_motion.acquisitions.events._kernels import BACK, RATIO
from learned_motion.acquisitions.events.events import Events
from learned_motion.acquisitions.events.geometry import EventGeometry
from learned_motion.acquisitions.events.sampling import random_lines
from learned_motion.acquisitions.events.scanner import CrystalScanner
from learned_motion.acquisitions.events.tracing import Lines, Tracer
from learned_motion.core.grid import Grid
from learned_motion.core.kernels import in_chunks
from learned_motion.core.motion import voxel_centres
from learned_motion.corrections.pose._kernel import CELLS, Floats, add_scores
from learned_motion.corrections.pose.smoother import Array
from learned_motion.corrections.randoms import Randoms
from learned_motion.deform.smoothing import gaussian_blur

_MOST_VOXELS, _LINES = 180_000, (100_000, 600_000)
_EVENTS_PER_SUBSET, _MOST_SUBSETS = 50_000, 8
# What is smoother than this share of the scanner's radius, 20 mm in a clinic, tells no pose. The
# scanner's sensitivity, which stays behind, is that smooth, and so is much of a tracer's change.
_SMOOTH = 0.05
# Near the ends, with less than this share of the sensitivity, the image is mostly noise.
_END_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Template:
    """Counts on a grid along the scanner's axes, for the time in which `randoms` are expected.

    Attributes:
        seen: the sensitivity in the poses of the events that made the image.
        blur: the deviation in voxels by which the image is smoothed for use.
    """

    scanner: CrystalScanner
    randoms: Randoms
    grid: Grid
    image: Tensor
    seen: Tensor
    blur: float = 1.0

    @classmethod
    def uniform(
        cls, scanner: CrystalScanner, randoms: Randoms, events: Events, counts: int
    ) -> "Template":
        """Return the start for a scan of so many `counts`, in the box that some `events` fill."""

        def flat(grid: Grid) -> Template:
            seen = _sensitivity(scanner, grid, events)
            image = EventGeometry(scanner).visible(grid) * counts / seen.sum()
            return cls(scanner, randoms, grid, image.expand(grid.shape).contiguous(), seen)

        whole = EventGeometry(scanner).default_grid().coarsened(0.75 * scanner.pitch)
        rough = flat(whole.coarsened(scanner.radius / 25))
        side = gaussian_blur((rough.updated(events, counts, 2).image * rough.seen).sum(0), [1, 1])
        filled = (side > 0.1 * side.square().sum() / side.sum()).nonzero().numpy()
        ends = (np.stack([filled.min(0) - 1, filled.max(0) + 2]) * rough.grid.spacing[1:]).T
        spans = (ends / np.array(whole.spacing[1:])[:, None]).round().astype(int)
        spans = spans.clip(0, np.array(whole.shape[1:])[:, None])
        return flat(whole.part([(0, whole.shape[0]), *spans]).coarsened(0, _MOST_VOXELS))

    def updated(self, events: Events, counts: int, passes: int = 1) -> "Template":
        """Go on by EM, with a sample of the scan's `counts`."""
        tracer, image = Tracer(self.scanner.positions, self.grid, self.scanner.tof), self.image
        seen = self.seen if events.poses is None else _sensitivity(self.scanner, self.grid, events)
        count = min(len(events) // _EVENTS_PER_SUBSET + 1, _MOST_SUBSETS)
        inverse = count * counts / len(events) / seen.clamp(min=0.01 * seen.max())
        offsets = self._offsets(events)
        for k in range(passes * count):
            index = np.arange(k % count, len(events), count, dtype=np.uint32)
            ratio = tracer.trace(RATIO, Lines(events, index, None, offsets), image.numpy())[1]
            image = image * torch.from_numpy(ratio) * inverse
            # A voxel that a few events have emptied must be able to fill again.
            image = image.lerp(gaussian_blur(image, [1.0] * 3), 0.05)
        return replace(self, image=image, seen=seen)

    @property
    def probes(self) -> Array:
        """Six points with the counts' centre and spread."""
        weights, points = (self.image * self.seen).flatten(), voxel_centres(self.grid)
        centre = weights @ points / weights.sum()
        steps = (3 * weights @ (points - centre).square() / weights.sum()).sqrt().diag()
        return (centre + torch.cat([steps, -steps])).double().numpy()

    def scores(self, events: Events) -> tuple[Array, Array]:
        """Return the log-likelihood's slopes by shifts and turns, and the sums of their products.

        They are `(pose, cell, 6)` and `(cell, 6, 6)`, for cells that divide the poses' probes' box.
        """
        tof, table, bins = self.scanner.tof, self._table, np.array([[0, 1e5, 1]], np.float32)
        if tof is not None:
            sigmas = np.sqrt(tof.sigmas**2 + tof.widths**2 / 12)
            gains = tof.widths / sigmas / math.sqrt(math.tau)
            bins = np.stack([tof.centres, sigmas, gains], 1, dtype=np.float32)
        assert events.poses is not None
        middle, probes = self.grid.centre.astype(np.float32), events.poses.probes
        box = np.array([self.grid.spacing, probes.min(0) - middle, np.ptp(probes, axis=0) / CELLS])
        shapes = (len(events.poses.matrices), CELLS**3, 6), (CELLS**3, 6, 6)

        def work(start: int, stop: int) -> list[Array]:
            sums = [np.zeros(shape) for shape in shapes]
            for _, some in events[start:stop].chunks(1 << 15):
                assert some.pose is not None
                ends, timing = some.ends(self.scanner.positions) - middle, bins.take(some.tof, 0)
                own = box.astype(np.float32), ends, timing, self._offsets(some), some.pose
                add_scores(table, *own, *sums)
            return sums

        totals, products = zip(*in_chunks(work, len(events), 1 << 15), strict=True)
        return np.sum(totals, 0), np.sum(products, 0)

    def drag(self, probes: Array) -> Array:
        """Return `(cell, 6, 6)`: how the sums of scores fall with a pose, even a right one.

        The scanner stays behind, and sees more of one end of the patient and less of the other.
        """
        points = voxel_centres(self.grid)
        slopes = torch.from_numpy(self._table[..., :3]).flatten(0, 2)
        cells = (points.numpy() - probes.min(0)) / np.ptp(probes, axis=0) * CELLS
        cells = cells.clip(0, CELLS - 1).astype(int) @ CELLS ** np.arange(2, -1, -1)
        arms = points - torch.tensor(self.grid.centre).float()
        rise = torch.zeros_like(points)
        rise[:, 0] = torch.gradient(self.seen, spacing=self.grid.spacing[0], dim=0)[0].flatten()
        own, seen = (
            torch.cat([it, torch.linalg.cross(arms, it)], 1).numpy() for it in (slopes, rise)
        )
        return np.stack([own[cells == cell].T @ seen[cells == cell] for cell in range(CELLS**3)])

    @cached_property
    def _table(self) -> Floats:
        spacing, weight = np.array(self.grid.spacing), self.seen / self.seen.max()
        image, mass = gaussian_blur(torch.stack([self.image * weight, weight]), [self.blur] * 3)
        image = image / mass.clamp(min=1e-4)
        weight = weight**2 / (weight**2 + _END_SHARE**2)
        slopes = torch.stack(torch.gradient(image, spacing=spacing.tolist())) * weight
        widths = np.maximum(_SMOOTH * self.scanner.radius / spacing, 2 * self.blur)
        for _ in range(2):
            means = gaussian_blur(torch.cat([slopes, (image * weight)[None]]), widths)
            slopes = slopes - image * weight * means[:3] / means[3].clamp(min=1e-30)
        return torch.cat([slopes, image[None]]).movedim(0, -1).contiguous().numpy()

    def _offsets(self, events: Events) -> Floats:
        efficiency = self.scanner.efficiency(events.first, events.second)
        return self.randoms.at(events) / efficiency.clip(1e-20)


def _sensitivity(scanner: CrystalScanner, grid: Grid, events: Events) -> Tensor:
    """A rough one will do, since its errors stay with the patient. Half the lines do not."""
    draws = int(np.clip(4 * grid.size, *_LINES))
    lines, _ = random_lines(scanner, draws)
    factors = scanner.efficiency(lines.first, lines.second) * (len(scanner) ** 2 / 2 / draws)
    posed = Lines(lines.posed_like(events), None, factors)
    spread = Tracer(scanner.positions, grid).trace(BACK, posed)
    width = _SMOOTH * scanner.radius / grid.spacing[-1]
    return gaussian_blur(torch.from_numpy(spread[1]), [0.5, width, width])
