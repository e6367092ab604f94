"""The checks before long work, and the clock that times it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from learned_motion.core.errors import InputError
from learned_motion.core.motion import voxel_sizes
from learned_motion.core.study import Study
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.settings import MlemSettings
from learned_motion.solvers.em.subsets import count_subsets


def load_data(study: Study, settings: MlemSettings) -> GatedData:
    """Read the counts, once it is clear that the EM family can take the study."""
    if study.noise != "poisson":
        raise InputError(
            "method=mmlem and method=mlem need counts, but the study says 'noise: gaussian'. Use "
            "method=lddmm, transport, metamorphosis, optical_flow, tv_time, tv or fbp."
        )
    settings.check_reference(study)
    return GatedData.load(study, settings, count_subsets(study, settings.subsets))


def given_fields(study: Study, settings: MlemSettings) -> Tensor:
    """Return the study's own motion in voxels. Only the reference gate may lack a field."""
    fields = torch.zeros(len(study.gates), study.grid.ndim, *study.grid.shape)
    for index, gate in enumerate(study.gates):
        if gate.motion is not None:
            fields[index] = gate.motion / voxel_sizes(study.grid, gate.motion)
        elif index != settings.reference:
            raise InputError(
                f"motion=given needs a field for gate {index}. Add 'motion: FILE' to that gate "
                "in the study, or use motion=learned."
            )
    return fields.to(settings.device)


def empty_gate_notes(data: GatedData) -> list[str]:
    empty = [index for index in range(len(data.study.gates)) if index not in data.counts]
    return [f"Gate {index} holds no counts and was left out." for index in empty]


class Stages:
    """The seconds that each stage of a run took."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[name] = round(time.perf_counter() - start, 3)
