"""Keeping each finished run of an experiment, so that a stopped one can go on."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from learned_motion.core.atomic import atomic_file

SUFFIX = ".row.safetensors"
_VERSION = "1"

Values = dict[str, Tensor]


@dataclass(frozen=True)
class Store:
    """A folder with one file for each run. Without a folder nothing is kept.

    Attributes:
        resume: whether the runs that are there are used, and not made again.
    """

    folder: Path | None = None
    resume: bool = False

    def get(self, description: str, compute: Callable[[], Values]) -> Values:
        """Return the values of the run that `description` tells from all others."""
        if self.folder is None:
            return compute()
        header = {"version": _VERSION, "run": description}
        path = self.folder / (hashlib.sha256(description.encode()).hexdigest()[:24] + SUFFIX)
        # A file that is missing, damaged or of another version only means that the run is repeated.
        with suppress(OSError, SafetensorError):
            if self.resume:
                with safe_open(path, "pt") as file:
                    if file.metadata() == header:
                        return {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        values = {name: tensor.contiguous().clone() for name, tensor in compute().items()}
        with atomic_file(path) as temporary:
            save_file(values, temporary, header)
        return values
