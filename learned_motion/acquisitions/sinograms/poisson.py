"""The Poisson likelihood of one gate, in the form that EM needs."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Self
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from learned_motion.acquisitions.listed_counts import ListedCounts, total
from learned_motion.acquisitions.sinograms.counted_bins import CountedBins
from learned_motion.acquisitions.sinograms.thinning import apparent_count_size, count_size, thin
from learned_motion.core.grid import Grid
from learned_motion.core.linear import Views
from learned_motion.core.sinogram import read_views
from learned_motion.core.study import Gate
from learned_motion.operators.blur import GaussianBlur
from learned_motion.operators.gate_model import GateModel
from learned_motion.operators.projector import Device, make_projector

# Without attenuation, the sensitivities of one scanner's gates differ in their duration alone.
_unattenuated: WeakValueDictionary[object, Tensor] = WeakValueDictionary()


class _Response:
    """All that depends on the mu-map, computed when first needed and shared by split halves."""

    def __init__(
        self,
        gate: Gate,
        grid: Grid,
        bins: CountedBins,
        blur: GaussianBlur,
        mu_map: Callable[[], Tensor | None],
        keeps: bool = True,
    ) -> None:
        self.gate, self.grid, self._bins, self._blur = gate, grid, bins, blur
        self._mu_map, self._keeps = mu_map, keeps
        self._factors: Tensor | None = None
        self._kept: tuple[Tensor, Tensor | None] | None = None

    def factors(self) -> Tensor:
        """Return `duration * multiplicative * attenuation` of the listed bins."""
        if self._factors is None:
            if (mu_map := self._mu_map()) is None and self.gate.multiplicative is None:
                return self._bins.background.new_full((len(self._bins),), self.gate.duration)
            self._sweep(mu_map, None)
        assert self._factors is not None
        return self._factors

    def sensitivity(self) -> Tensor:
        if self._kept is not None:
            return self._kept[0]
        gate, bins, shared = self.gate, self._bins, None
        if (mu_map := self._mu_map()) is not None:
            summed = self._summed(mu_map)
        else:
            scanner = id(gate.geometry), id(gate.multiplicative), bins.views.tobytes()
            key = *scanner, self.grid, bins.device
            if (shared := _unattenuated.get(key)) is None:
                unit = replace(gate, duration=1.0), self.grid, bins, self._blur, self._mu_map
                shared = _unattenuated[key] = _Response(*unit)._summed(None)
            summed = shared * gate.duration
        sensitivity = self._blur.adjoint(summed)
        if self._keeps:  # What is shared lives as long as a gate that keeps it, as do those ids.
            self._kept = sensitivity, shared
        return sensitivity

    def _summed(self, mu_map: Tensor | None) -> Tensor:
        summed = torch.zeros(self.grid.shape, device=self._bins.device)
        self._sweep(mu_map, summed)
        return summed

    def _sweep(self, mu_map: Tensor | None, sensitivity: Tensor | None) -> None:
        """Find the listed bins' factors, and add all bins' back projection to `sensitivity`."""
        listed, device = [], self._bins.device
        for views, index in self._bins.blocks():
            factors = GateModel(self.gate, self.grid, mu_map, views, device=device).factors
            if self._factors is None:
                listed.append(factors.take(index))
            if sensitivity is not None:
                projector = make_projector(self.gate.geometry, self.grid, views, device)
                sensitivity += projector.adjoint(factors)
        if listed:
            self._factors = torch.cat(listed)


class PoissonGate(ListedCounts):
    """One gate's counts, or those of some of its views. Only bins with counts are kept."""

    def __init__(
        self,
        gate: Gate,
        grid: Grid,
        mu_map: Tensor | None = None,
        views: Views | None = None,
        resolution_mm: float = 0,
        device: Device = "cpu",
    ) -> None:
        views = np.arange(gate.sinogram.shape[-2]) if views is None else np.asarray(views)
        self._bins = CountedBins(gate, grid, views, device)
        self._blur = GaussianBlur(grid, resolution_mm)
        self._response = _Response(gate, grid, self._bins, self._blur, lambda: mu_map)
        self._values = self._bins.counts
        self._share = 1.0
        self.counts = total(self._values)

    @property
    def sensitivity(self) -> Tensor:
        whole = self._response.sensitivity()
        return whole if self._share == 1 else self._share * whole

    @property
    def constant(self) -> float:
        return self.counts * math.log(self._share) - self._share * self._bins.total_background

    def expect(self, image: Tensor) -> Tensor:
        blurred = self._blur.forward(image)
        return self._bins.expect(blurred, self._values.float(), self._response.factors())

    def expect_and_backproject(self, image: Tensor) -> tuple[Tensor, Tensor]:
        expected, back = self._bins.backproject_ratio(
            self._blur.forward(image), self._values.float(), self._response.factors()
        )
        return expected, self._blur.adjoint(back)

    def times_counts(self, values: Tensor) -> Tensor:
        return values.mul_(self._values)

    def split(self, seed: int) -> tuple[Self, Self]:
        """Deal the counts at random into two independent gates of half the duration."""
        values = self._values.cpu().numpy()
        # The list's length keeps subsets and gates that share a seed from sharing their draws.
        random = np.random.default_rng([seed % 2**64, len(values), round(1 / self._share)])
        kept = thin(values, self.count_size, random)
        return self._half(torch.from_numpy(kept)), self._half(torch.from_numpy(values - kept))

    def with_mu_map(self, mu_map: Tensor | None) -> Self:
        return self._through(lambda: mu_map, keeps=True)

    def on_demand(self, mu_map: Callable[[], Tensor | None]) -> Self:
        return self._through(mu_map, keeps=False)

    def _through(self, mu_map: Callable[[], Tensor | None], keeps: bool) -> Self:
        other = copy.copy(self)
        gate, grid = self._response.gate, self._response.grid
        other._response = _Response(gate, grid, self._bins, self._blur, mu_map, keeps)
        return other

    @cached_property
    def count_size(self) -> float:
        """What one detected event adds to a bin: 1, unless the data are in another unit."""
        size = count_size(self._bins.counts.cpu().numpy())
        if size is not None:
            return size
        gate, (views, _) = self._response.gate, next(self._bins.blocks())
        factors = None if gate.multiplicative is None else read_views(gate.multiplicative, views)
        return apparent_count_size(read_views(gate.sinogram, views), factors)

    def _half(self, values: Tensor) -> Self:
        half = copy.copy(self)
        half._values, half._share = values.to(self._values.device), self._share / 2
        half.counts = total(values)
        return half
