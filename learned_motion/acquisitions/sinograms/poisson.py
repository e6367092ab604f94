"""The Poisson likelihood of one gate, in the form that EM needs."""

import copy
import math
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
        self, gate: Gate, grid: Grid, bins: CountedBins, blur: GaussianBlur, mu_map: Tensor | None
    ) -> None:
        self.gate, self.grid, self._bins, self._blur, self._mu_map = gate, grid, bins, blur, mu_map
        self._factors: Tensor | None = None

    def factors(self) -> Tensor:
        """Return `duration * multiplicative * attenuation` of the listed bins."""
        if self._factors is None:
            self._sweep(None)
        assert self._factors is not None
        return self._factors

    @cached_property
    def sensitivity(self) -> Tensor:
        if self._mu_map is not None:
            return self._blur.adjoint(self._summed())
        gate, bins = self.gate, self._bins
        scanner = id(gate.geometry), id(gate.multiplicative), bins.views.tobytes()
        key = *scanner, self.grid, bins.device
        if (shared := _unattenuated.get(key)) is None:
            unit = _Response(replace(gate, duration=1.0), self.grid, bins, self._blur, None)
            shared = _unattenuated[key] = unit._summed()
        self._shared = shared  # It lives as long as a gate that uses it, and so do those ids.
        return self._blur.adjoint(shared * gate.duration)

    def _summed(self) -> Tensor:
        summed = torch.zeros(self.grid.shape, device=self._bins.device)
        self._sweep(summed)
        return summed

    def _sweep(self, sensitivity: Tensor | None) -> None:
        """Find the listed bins' factors, and add all bins' back projection to `sensitivity`."""
        listed, device = [], self._bins.device
        for views, index in self._bins.blocks():
            factors = GateModel(self.gate, self.grid, self._mu_map, views, device=device).factors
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
        self._response = _Response(gate, grid, self._bins, self._blur, mu_map)
        self._values = self._bins.counts
        self._share = 1.0
        self.counts = total(self._values)

    @property
    def sensitivity(self) -> Tensor:
        """The counts expected from a unit in each voxel. It is computed once and kept."""
        return self._scaled(self._response.sensitivity)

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
        """Return the same counts seen through another mu-map."""
        other = copy.copy(self)
        gate, grid = self._response.gate, self._response.grid
        other._response = _Response(gate, grid, self._bins, self._blur, mu_map)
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

    def _scaled(self, sensitivity: Tensor) -> Tensor:
        return sensitivity if self._share == 1 else self._share * sensitivity
