"""Judging a network on held-out pairs and in small reconstructions."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from learned_motion.api.evaluation import pair_scores
from learned_motion.core.errors import SolverError
from learned_motion.deform.fields import exponential, jacobian_determinant, warp
from learned_motion.io.formats.pairs import ListedPair
from learned_motion.networks.series import SeriesNetwork
from learned_motion.training.gain import SmallStudy, gain_share
from learned_motion.training.listed_pairs import ListedPairs
from learned_motion.training.losses import weighted_mean
from learned_motion.training.matching_loss import pair_errors
from learned_motion.training.samples import VALIDATION, GeneratedPairs, Lesson, Source
from learned_motion.training.series_loss import field_errors
from learned_motion.training.series_samples import GeneratedSeries
from learned_motion.training.settings import ValidationSettings

# Folding one voxel in a hundred costs as much as losing the whole gain.
_FOLDING_COST = 100
# A landmark error that costs as much as no overlap at all: about that of an unregistered lung.
_WHOLE_MISS_MM = 10.0


class Validator:
    """Scores networks on pairs and studies that are the same for every run, whatever its seed."""

    def __init__(self, source: Source, settings: ValidationSettings, batch_size: int) -> None:
        count, ndim = settings.batches * batch_size, len(source.shape)
        self._lessons: list[Lesson] = []
        if isinstance(source, GeneratedSeries):
            source = replace(source, paired_share=1)
            for first in range(0, count, batch_size):
                seeds = [(VALIDATION, first + index) for index in range(batch_size)]
                rngs = [np.random.default_rng(seed) for seed in seeds]
                self._lessons.append(source.batch([source[seed] for seed in seeds], rngs))
            source, count = GeneratedPairs(source.shape), batch_size
        self.pairs = source.unpack(torch.stack([source[VALIDATION, i] for i in range(count)]))
        listed = source.pairs if isinstance(source, ListedPairs) else []
        self._listed = [it for it in listed if it.names.keys() & {"fixed_labels", "fixed_points"}]
        self._studies = [SmallStudy(ndim, number) for number in range(settings.reconstructions)]
        self._batch_size = batch_size

    @torch.no_grad()
    def __call__(self, network: nn.Module) -> tuple[dict[str, float], Tensor]:
        """Return the network's figures, and its displacement for each pair."""
        device = next(network.parameters()).device

        def register(moving: Tensor, fixed: Tensor) -> Tensor:
            parts = (images.to(device).split(self._batch_size) for images in (moving, fixed))
            return torch.cat([network(*pair) for pair in zip(*parts, strict=True)]).float().cpu()

        moving, fixed, support, velocity, *_ = self.pairs
        fields = exponential(register(moving, fixed))
        folded = float((jacobian_determinant(fields) <= 0).sum() / len(fields))
        left = _distance(warp(moving, fields), fixed) / _distance(moving, fixed)
        metrics = {"folded_voxels": folded, "mismatch": left}
        if velocity is not None:
            truth = exponential(velocity)
            for name, error in (("field_error", fields - truth), ("field_size", truth)):
                metrics[name] = float(weighted_mean(error.norm(dim=1, keepdim=True), support))
            metrics |= self._on_lessons(network, device)
            left = metrics["field_error"] / max(metrics["field_size"], 0.1)
        if self._listed:
            metrics |= _on_listed(self._listed, network)
            misses = [1 - metrics["dice"]] if "dice" in metrics else []
            if "landmarks_mm" in metrics:
                misses.append(metrics["landmarks_mm"] / _WHOLE_MISS_MM)
            left = fmean(misses)
        if self._studies:
            metrics["gain_share"] = gain_share(self._studies, register)
        folding = _FOLDING_COST * folded / moving[0].numel()
        return {**metrics, "score": metrics.get("gain_share", 0) + 1 - left - folding}, fields

    def _on_lessons(self, network: Any, device: torch.device) -> dict[str, float]:
        """Return the field's figures on the default network's own kinds of data."""
        errors, sizes = [], []
        for series, pairs in self._lessons:
            found = network.series(series.images.to(device), series.weights.to(device))
            errors.append(field_errors(found.fields[-1].cpu(), series))
            sizes.append(field_errors(torch.zeros_like(series.displacement), series))
            if pairs is not None:
                images, weights = pairs.images.to(device), pairs.weights.to(device)
                proposal = network.series(images, weights).fields[-1][:, 1]
                *_, field = network.matcher(images, weights, proposal)
                errors.append(pair_errors(field.cpu(), pairs))
                sizes.append(pair_errors(0 * field.cpu(), pairs))
        figures = {"field_error": errors, "field_size": sizes}
        return {name: float(torch.cat(each).mean()) for name, each in figures.items() if each}


def _on_listed(pairs: Sequence[ListedPair], network: nn.Module) -> dict[str, float]:
    """Return the means of what `evaluate` gives for whole pairs.

    The default network is refined, so that weights are chosen by what `register` will give.
    """
    options = {"network": copy.deepcopy(network).cpu(), "check": False}
    options["refine"] = isinstance(network, SeriesNetwork)
    rows = [pair_scores(pair, options) for pair in pairs]
    if errors := [row["error"] for row in rows if row["error"]]:
        raise SolverError(errors[0])
    figures = ("dice", "hd95_mm", "landmarks_mm")
    return {
        name: fmean(values)
        for name in figures
        if (values := [row[name] for row in rows if row[name] is not None])
    }


def merit(metrics: dict[str, float], monitor: str) -> float:
    """Return the figure by which weights are chosen. The higher wins, and of equals the later."""
    if monitor == "last":
        return 0.0
    value = (
        -metrics[monitor]
        if monitor in ("field_error", "mismatch", "landmarks_mm")
        else metrics[monitor]
    )
    return -math.inf if math.isnan(value) else value


def _distance(images: Tensor, fixed: Tensor) -> float:
    """Return the mean distance between two batches, each pair relative to its own brightness."""
    distances, scales = (part.flatten(1).norm(dim=1) for part in (images - fixed, fixed))
    return max(float((distances / scales.clamp(min=1e-12)).mean()), 1e-6)
