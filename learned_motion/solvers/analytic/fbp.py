"""Filtered back projection, gate by gate."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from learned_motion.acquisitions.slices import bridged
from learned_motion.core.progress import track
from learned_motion.core.result import Result
from learned_motion.core.study import Study
from learned_motion.operators.attenuation import gate_mu_map
from learned_motion.operators.gate_model import GateModel
from learned_motion.solvers.analytic.settings import FbpSettings
from learned_motion.solvers.settings import Context


def solve(study: Study, settings: FbpSettings, context: Context) -> Result:
    """Reconstruct each gate from its own data, corrected for every factor of its model."""
    images = []
    for index, gate in track(list(enumerate(study.gates)), "Back projecting"):
        lines = _line_integrals(study, index, settings.device)
        image = gate.geometry.filtered_back_projection(lines, study.grid, partial(_gain, settings))
        images.append(image.cpu() * gate.geometry.visible(study.grid))
    gates = torch.stack(images)
    return Result(study.grid, "fbp", gates[settings.reference], gates, settings.reference)


def _line_integrals(study: Study, index: int, device: str) -> Tensor:
    model = GateModel(study.gates[index], study.grid, gate_mu_map(study, index), device=device)
    lines = torch.where(model.factors > 0, (model.data - model.background) / model.factors, 0)
    if (weights := study.gates[index].weights) is None:
        return lines
    # The formula cannot weigh rays, but those of weight zero must not show.
    return lines.new_tensor(bridged(lines.cpu().numpy(), np.asarray(weights) > 0))


def _gain(settings: FbpSettings, frequency: Tensor) -> Tensor:
    frequency = frequency / settings.cutoff
    window = {
        "ramp": torch.ones_like(frequency),
        "shepp_logan": torch.sinc(frequency / 2),
        "hann": torch.cos(math.pi * frequency / 2) ** 2,
    }[settings.window]
    return window * (frequency <= 1)
