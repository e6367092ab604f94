"""Events as a gate's measurements."""

import math
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from learned_motion.acquisitions.events.events import Events
from learned_motion.acquisitions.events.geometry import EventGeometry
from learned_motion.acquisitions.events.likelihood import EventLikelihood, Response
from learned_motion.acquisitions.events.ordering import cache_order
from learned_motion.acquisitions.events.resolution import blur_widths
from learned_motion.acquisitions.events.scanner import CrystalScanner
from learned_motion.core.devices import is_card
from learned_motion.core.errors import InputError
from learned_motion.core.grid import Grid
from learned_motion.core.measurements import Likelihood, Measurements
from learned_motion.core.study import Gate

_USUAL_SUBSETS, _MOST_SUBSETS = 12, 256
# With fewer events than this, a subset leaves holes in the image that no later one can fill.
_EVENTS_PER_SUBSET = 100_000
# A factor and two indices for each event, and a moment's sorting or projection.
_BYTES_KEPT, _BYTES_IN_HAND = 12, 24
_PACKED_BYTES_PER_VOXEL = 64
# Up to this, small lesions gain uptake at the same noise once the blur is modelled.
_MOST_GAMMA = 16.0


class EventMeasurements(Measurements):
    """A gate's events, for `Gate(data, EventGeometry(scanner), duration)`.

    The counts expected in an event's pair of crystals and time-of-flight bin are
    `duration * efficiency * exp(-∫ mu) * EventProjector(image) + background`.

    Args:
        events: the gate's prompts.
        background: the randoms and scatter expected during the gate in each event's pair and bin.
        total_background: their sum over all pairs and bins. It only shifts the log-likelihood.

    >>> EventMeasurements(Events.of([0, 1], [5, 6]), background=[0.1, 0.2]).shape
    (2,)
    """

    def __init__(
        self, events: Events, background: ArrayLike | None = None, total_background: float = 0.0
    ) -> None:
        self._events, self._total_background = events, float(total_background)
        self._background: NDArray[np.float32] | None = None
        self._sorted = False
        if background is not None:
            self._background = values = np.ascontiguousarray(background, np.float32)
            if values.shape != self.shape:
                raise InputError(f"{len(events):,} events have a background of {values.shape}.")
            if not 0 <= values.min(initial=0) <= values.max(initial=0) < math.inf:
                raise InputError("The events' background must be finite and not negative.")

    @classmethod
    def ordered(
        cls,
        scanner: CrystalScanner,
        events: Events,
        background_of: Callable[[Events], tuple[ArrayLike, float]],
    ) -> Self:
        """Sort the events first, since their background too is found sooner in that order."""
        events.check(scanner)
        events = events[cache_order(scanner, events).astype(np.intp)]
        measurements = cls(events, *background_of(events))
        measurements._sorted = True
        return measurements

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self._events),)

    def validate(self, gate: Gate, grid: Grid, counts: bool) -> None:
        self._events.check(_scanner(gate))
        if grid.ndim != 3:
            raise InputError("Events need a 3D image: give its shape and spacing as z, y and x.")
        if any(each is not None for each in (gate.multiplicative, gate.background, gate.weights)):
            raise InputError(
                "A gate of events takes its efficiencies from the scanner and its background "
                "from the EventMeasurements. Leave out multiplicative, background and weights."
            )

    def usual_subsets(self, gate: Gate) -> int:
        return max(1, min(_USUAL_SUBSETS, self.shape[0] // _EVENTS_PER_SUBSET))

    def has_tof(self, gate: Gate) -> bool:
        return _scanner(gate).tof is not None

    def most_gamma(self, gate: Gate) -> float:
        return super().most_gamma(gate) if _geometry(gate).positron_mm is None else _MOST_GAMMA

    def most_subsets(self, gate: Gate) -> int:
        return _MOST_SUBSETS

    def subsets(
        self,
        gate: Gate,
        grid: Grid,
        count: int,
        mu_map: Tensor | None = None,
        resolution_mm: float = 0.0,
        device: str = "cpu",
    ) -> list[Likelihood]:
        """Deal the events out at random, so that each subset is a scan of its own."""
        self.validate(gate, grid, True)
        indices = self._dealt(gate, count)
        response = self._response(gate, grid, resolution_mm, device).with_mu_map(mu_map)
        if is_card(device):
            response.upload()
        return [EventLikelihood(response, at, 1 / count, self._total_background) for at in indices]

    def _response(self, gate: Gate, grid: Grid, resolution_mm: float, device: str) -> Response:
        scanner, positron_mm = _scanner(gate), _geometry(gate).positron_mm
        given = resolution_mm or positron_mm is None
        blur = resolution_mm if given else blur_widths(scanner, grid, positron_mm or 0)
        own = self._events, self._background, grid, gate.duration
        return Response(scanner, *own, blur, device, finer=_geometry(gate).finer)

    def _dealt(self, gate: Gate, count: int) -> list[NDArray[np.uint32]]:
        self._sort(_scanner(gate))
        hands = np.random.default_rng(len(self._events)).integers(
            count, size=self.shape, dtype="u2"
        )
        order = np.argsort(hands, kind="stable").astype(np.uint32)
        return np.split(order, np.bincount(hands, minlength=count).cumsum()[:-1])

    def memory_bytes(self, gate: Gate, grid: Grid, count: int) -> tuple[float, float]:
        kept = _BYTES_KEPT * len(self._events) + 12 * grid.size
        return kept, _BYTES_IN_HAND * len(self._events) + _PACKED_BYTES_PER_VOXEL * grid.size

    def fingerprint(self, gate: Gate) -> Iterator[bytes]:
        self._events.check(_scanner(gate))
        self._sort(_scanner(gate))
        step, events = max(1, len(self._events) // 4096), self._events
        yield str(self.shape).encode()
        for values in (events.first, events.second, events.tof, self._background):
            yield b"" if values is None else values[::step].tobytes()

    def _sort(self, scanner: CrystalScanner) -> None:
        """The order means nothing, so the quickest one replaces that which was given."""
        if not self._sorted:
            order, self._sorted = cache_order(scanner, self._events), True
            self._events = self._events[order]
            self._background = None if self._background is None else self._background[order]


def _scanner(gate: Gate) -> CrystalScanner:
    return _geometry(gate).scanner


def _geometry(gate: Gate) -> EventGeometry:
    if not isinstance(gate.geometry, EventGeometry):
        raise InputError(f"Events need an EventGeometry, not a {type(gate.geometry).__name__}.")
    return gate.geometry
