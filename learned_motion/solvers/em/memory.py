"""Estimating the memory of a run before it starts."""

import ctypes
import math
import os
import platform
import sys
from pathlib import Path

from learned_motion.acquisitions.sinograms.measurements import measurements_of
from learned_motion.core.errors import InputError
from learned_motion.core.study import Study
from learned_motion.solvers.budget import Budget
from learned_motion.solvers.devices import check_card_memory
from learned_motion.solvers.em.settings import MlemSettings
from learned_motion.solvers.ranks import Ranks

_GB = 1e9
_PROGRAM_BYTES = 0.6 * _GB
# Images that do not grow with the gates: those of the updates, the prior and the registration.
_WORKING_IMAGES = 60
# Images for each held gate on every rank: its field in several forms, its early and final image.
_IMAGES_PER_GATE = 12
# Its crystals and bin, its background, its efficiency with and without attenuation, and its index.
_BYTES_PER_EVENT = 22


def estimate_memory_gb(
    study: Study, subsets: int, ranks: Ranks, budget: Budget = Budget()
) -> float:
    """Return the most that this rank should need."""
    # A gate that is not held keeps its counts alone, as if it had no voxels.
    grids = {True: study.grid, False: study.grid.with_shape((1,) * study.grid.ndim)}
    needs = [
        measurements_of(gate).memory_bytes(gate, grids[budget.holds(index)], subsets)
        for index, gate in enumerate(study.gates)
        if ranks.owns(index)
    ]
    held = sum(map(budget.holds, range(len(study.gates))))
    images = _WORKING_IMAGES + _IMAGES_PER_GATE * held + 2 * subsets
    data = sum(kept for kept, _ in needs) + max((moment for _, moment in needs), default=0)
    return (_PROGRAM_BYTES + 4 * study.grid.size * images + data) / _GB


def check_memory(
    study: Study, subsets: int, ranks: Ranks, settings: MlemSettings, budget: Budget
) -> None:
    """Raise an `InputError` with advice if the run would not fit."""
    limit_gb, needed = settings.memory_gb, estimate_memory_gb(study, subsets, ranks, budget)
    check_card_memory(needed * _GB - _PROGRAM_BYTES, settings.device, limit_gb)
    limit = limit_gb or usable_memory_gb()
    if needed > limit:
        shape = " x ".join(map(str, study.grid.shape))
        source = f"memory_gb={limit:g}" if limit_gb else f"the {limit:.1f} GB that are free"
        raise InputError(
            f"{len(study.gates)} gates of {shape} voxels in {subsets} subsets need about "
            f"{needed:.1f} GB, more than {source}. Use larger voxels under the study's 'image', "
            "fewer subsets= or fewer gates, or divide the gates among machines with torchrun. "
            f"To try anyway, set memory_gb={math.ceil(needed)}."
        )


def check_events(outline: Study, events: int, settings: MlemSettings, budget: Budget) -> None:
    """Refuse at once a scan that a card cannot hold; its gates are made only for the last step."""
    images = estimate_memory_gb(outline, 1, Ranks(), budget) * _GB - _PROGRAM_BYTES
    check_card_memory(images + _BYTES_PER_EVENT * events, settings.device, settings.memory_gb)


def result_fits(study: Study, limit_gb: float | None) -> bool:
    """Tell whether the images and fields of a result fit, whatever it takes to make them."""
    images = (2 + study.grid.ndim) * len(study.gates)
    return 4 * study.grid.size * images / _GB < (limit_gb or usable_memory_gb())


def peak_memory_gb() -> float | None:
    """Return the most memory that this process has held so far, where the system tells."""
    if sys.platform == "win32":
        return None
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / _GB


def release_memory(always: bool = False) -> None:
    """Hand freed blocks back to the system; glibc keeps gigabytes of image-sized ones."""
    # A small run would gain little, and spend time on fetching them again.
    large = (peak_memory_gb() or 0) * _GB > _PROGRAM_BYTES
    if (large or always) and platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def usable_memory_gb() -> float:
    """Return this process's share of what the machine and its container have left."""
    import psutil

    usable = float(psutil.virtual_memory().available)
    # psutil sees the whole machine, and not a container's limit.
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        if os.access(limit, os.R_OK) and (text := Path(limit).read_text().strip()).isdigit():
            usable = min(usable, int(text))
    held: int = psutil.Process().memory_info().rss
    return (usable / int(os.environ.get("LOCAL_WORLD_SIZE", "1")) + min(held, _PROGRAM_BYTES)) / _GB
