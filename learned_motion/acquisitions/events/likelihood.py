"""The Poisson likelihood of a list of events."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, cast
from weakref import WeakValueDictionary

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from learned_motion.acquisitions.card import CardLines, uploaded
from learned_motion.acquisitions.events._kernels import EXPECT, PROJECT, RATIO
from learned_motion.acquisitions.events.events import Events
from learned_motion.acquisitions.events.scanner import CrystalScanner
from learned_motion.acquisitions.events.sensitivity import sensitivity
from learned_motion.acquisitions.events.tracing import Lines, Tracer
from learned_motion.acquisitions.listed_counts import ListedCounts
from learned_motion.core.devices import is_card
from learned_motion.core.grid import Grid
from learned_motion.core.measurements import Likelihood
from learned_motion.core.units import CM_PER_MM
from learned_motion.deform.smoothing import resize
from learned_motion.objectives.data_terms import Poisson
from learned_motion.operators.blur import GaussianBlur, Widths

MuMap = Tensor | Callable[[], Tensor | None] | None


@dataclass(frozen=True, eq=False)
class Response:
    """How a gate's events see an image through one mu-map. Subsets and halves share it.

    Where `mu_map` is a function that makes the map, no image is kept. Where the `events` only
    stand for stored ones, `repeats` says for how many each. `finer` is `EventGeometry`'s.
    """

    scanner: CrystalScanner
    events: Events
    background: NDArray[np.float32] | None
    grid: Grid
    duration: float
    resolution_mm: Widths
    device: str
    mu_map: MuMap = None
    repeats: NDArray[np.int64] | None = None
    finer: Grid | None = None
    _by_mu_map: WeakValueDictionary[int, "Response"] = field(default_factory=WeakValueDictionary)
    _shared: list[tuple[CardLines, Tensor, Tensor | None]] = field(default_factory=list)
    _by_share: dict[float, Tensor] = field(default_factory=dict, init=False)

    def with_mu_map(self, mu_map: MuMap) -> "Response":
        # A response keeps its map alive, so no other tensor can have the same id meanwhile.
        if (other := self._by_mu_map.get(id(mu_map))) is None:
            other = self._by_mu_map[id(mu_map)] = replace(self, mu_map=mu_map)
        return other

    def of(self, events: Events, background: NDArray[np.float32], factors: Any) -> "Response":
        """Return the response of other events, whose `factors` may be known."""
        other = replace(self, events=events, background=background, _shared=[])
        vars(other).update(blur=self.blur, tracer=self.tracer)
        if is_card(self.device):
            other.upload()
        elif factors is not None:
            vars(other).update(factors=factors)
        return other

    @cached_property
    def blur(self) -> GaussianBlur:
        return GaussianBlur(self.grid, self.resolution_mm)

    @cached_property
    def tracer(self) -> Tracer:
        return Tracer(self.scanner.positions, self.grid, self.scanner.tof)

    @cached_property
    def factors(self) -> NDArray[np.float32]:
        """`duration * efficiency * attenuation` of each event."""
        factors = self.scanner.efficiency(self.events.first, self.events.second)
        factors *= self.duration
        if (mu_map := self._map()) is not None and (mu_map > 0).any():
            values, box = _cropped(_array(mu_map).clip(0), self.grid)
            tracer = Tracer(self.scanner.positions, box)
            exponents, _ = tracer.trace(PROJECT, Lines(self.events), values * -CM_PER_MM)
            factors *= np.exp(exponents, out=exponents)
        return factors

    def upload(self) -> None:
        """Put the events on the card, once for all mu-maps."""
        events, device = self.events, self.device
        plain = uploaded(self.scanner.efficiency(events.first, events.second), device)
        offsets = None if self.background is None else uploaded(self.background, device)
        self._shared[:] = [(self.tracer.on_card(events, device), plain * self.duration, offsets)]

    @cached_property
    def on_card(self) -> tuple[CardLines, Tensor, Tensor | None]:
        """The lines, `factors` and `background`."""
        lines, factors, background = self._shared[0]
        if (mu_map := self._map()) is not None:
            exponents = mu_map.detach().to(factors).clamp(min=0) * -CM_PER_MM
            factors = replace(lines, bins=None).project(exponents).exp_().mul_(factors)
        return lines, factors, background

    def sensitivity(self, share: float) -> Tensor:
        if not self._by_share:
            grid, mu_map, poses = self.finer or self.grid, self._map(), (self.events, self.repeats)
            mu_map = None if mu_map is None else resize(mu_map, grid.shape)
            whole = sensitivity(self.scanner, grid, mu_map, self.device, *poses)
            whole = resize(whole, self.grid.shape) * (grid.size / self.grid.size)
            image = self.blur.adjoint(whole) * (self.duration * share)
            return image if callable(self.mu_map) else self._by_share.setdefault(share, image)
        if share not in self._by_share:
            known, image = next(iter(self._by_share.items()))
            self._by_share[share] = image * (share / known)
        return self._by_share[share]

    def _map(self) -> Tensor | None:
        return self.mu_map() if callable(self.mu_map) else self.mu_map


class EventLikelihood(ListedCounts):
    """The events at `index`: a random `share` of a gate's, or several of those as one."""

    is_even_share = True

    def __init__(
        self, response: Response, index: NDArray[np.uint32], share: float, total_background: float
    ) -> None:
        self._response, self._index, self._share = response, index, share
        self._total_background, self._shares = total_background, 1
        self.counts = float(len(index))
        self._on_card = None
        if is_card(response.device):
            kind = np.int32 if len(response.events) < 2**31 else np.int64
            self._on_card = uploaded(index, response.device, kind)

    @property
    def sensitivity(self) -> Tensor:
        return self._response.sensitivity(self._share * self._shares)

    @property
    def constant(self) -> float:
        background = self._shares * self._share * self._total_background
        return self.counts * math.log(self._share) - background

    def expect(self, image: Tensor) -> Tensor:
        return self._trace(EXPECT, image)[0]

    def expect_and_backproject(self, image: Tensor) -> tuple[Tensor, Tensor]:
        expected, back = self._trace(RATIO, image)
        return expected, self._response.blur.adjoint(back.to(image))

    def split(self, seed: int) -> tuple[Self, Self]:
        # The events' number keeps subsets and gates that share a seed from sharing their draws.
        random = np.random.default_rng([seed % 2**64, len(self._index), round(1 / self._share)])
        heads = random.integers(2, size=len(self._index), dtype=bool)
        first, second = (
            type(self)(self._response, self._index[side], self._share / 2, self._total_background)
            for side in (heads, ~heads)
        )
        return first, second

    def through(self, region: Tensor) -> Self:
        """Leave out the events that see none of a region, and so say nothing about it."""
        index = self._index[self._trace(PROJECT, region)[0].cpu().numpy() > 0]
        return type(self)(self._response, index, self._share, self._total_background)

    def with_mu_map(self, mu_map: MuMap) -> Self:
        other = copy.copy(self)
        other._response = self._response.with_mu_map(mu_map)
        return other

    on_demand = with_mu_map

    def joined(self, others: Sequence[Likelihood]) -> Sequence[Likelihood]:
        """Denser lines find more of their voxels in the cache, and share one packed image."""
        parts = [self, *cast(Sequence[EventLikelihood], others)]
        if not others or self._on_card is not None:
            return parts
        index = np.concatenate([part._index for part in parts])
        if len(index) < len(self._response.events):
            index.sort()
        whole = EventLikelihood(self._response, index, self._share, self._total_background)
        whole._shares = len(parts)
        return [whole]

    def _trace(self, mode: int, image: Tensor) -> tuple[Tensor, Tensor]:
        response, index = self._response, self._on_card
        blurred = response.blur(image.detach())
        if index is None:
            some = None if len(self._index) == len(response.events) else self._index
            lines = Lines(response.events, some, response.factors, response.background)
            values, back = response.tracer.trace(mode, lines, _array(blurred))
            return torch.from_numpy(values), torch.from_numpy(back)
        every, factors, background = response.on_card
        own, factors = replace(every, index=index), factors[index]
        expected = own.project(blurred.to(factors)).mul_(factors)
        if background is not None and mode != PROJECT:
            expected += background[index]
        return expected, own.spread(
            Poisson.ratio(expected, factors)
        ) if mode == RATIO else expected[:0]


def _array(image: Tensor) -> NDArray[np.float32]:
    return image.detach().to("cpu", torch.float32).contiguous().numpy()


def _cropped(values: NDArray[Any], grid: Grid) -> tuple[NDArray[Any], Grid]:
    """Cut away the empty planes on every side, but for one, so that lines have less to cross."""
    filled = [np.flatnonzero(values.any(others)) for others in ((1, 2), (0, 2), (0, 1))]
    box = tuple(slice(max(found[0] - 1, 0), found[-1] + 2) for found in filled)
    spans = (part.indices(size)[:2] for part, size in zip(box, values.shape, strict=True))
    return values[box], grid.part(spans)
