"""Saving a run's progress, so that `resume=true` can continue it after a kill.

Each record is a dataclass in a safetensors file: its tensors as they are, and the rest as JSON in
the header, with the format's version, the settings and a checksum of the study.
"""

import dataclasses
import json
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any, TypeVar, get_type_hints

from pydantic import TypeAdapter
from pydantic_core import to_jsonable_python
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from learned_motion.core.atomic import atomic_file
from learned_motion.core.errors import InputError
from learned_motion.motion.estimate import Estimate
from learned_motion.motion.stored import StoredEstimate
from learned_motion.networks.weights import shipped_weights
from learned_motion.solvers.em.data import GatedData
from learned_motion.solvers.em.identity import Identity
from learned_motion.solvers.settings import Context

Record = TypeVar("Record")

SECONDS_BETWEEN_SAVES = 10.0

_VERSION = 2
_SUFFIX = ".state.safetensors"
_DAMAGE = SafetensorError, KeyError, TypeError, ValueError
_START_AFRESH = "Leave out resume=true to start afresh."


class SavedState:
    """The records of one run. All ranks read them, and rank 0 writes them.

    Stages with different `scope`s keep their records apart in one folder. `resumed` tells
    whether any record that was looked for has been found.
    """

    def __init__(self, data: GatedData, context: Context, method: str, scope: str = "") -> None:
        self._data, self._context = data, context
        self._prefix = f"{scope}." if scope else ""
        self._writes = context.state_folder is not None and data.ranks.rank == 0
        self.resumed, self._saved_at = False, time.monotonic()
        if context.state_folder is None:
            return
        # All ranks take part in this, so it cannot wait for the first save.
        self._identity = Identity(data, context, method)
        if self._writes and not context.resume:
            for stale in context.state_folder.glob(f"*{_SUFFIX}"):
                if stale.name.removesuffix(_SUFFIX).rpartition(".")[0] == scope:
                    stale.unlink()

    def save(self, name: str, record: Any, step: int = 0) -> None:
        """Replace the record called `name` with the one reached after `step` steps."""
        if not self._writes:
            return
        record = StoredEstimate.of(record) if isinstance(record, Estimate) else record
        values = {item.name: getattr(record, item.name) for item in dataclasses.fields(record)}
        tensors = {k: v.cpu().contiguous() for k, v in values.items() if isinstance(v, Tensor)}
        plain = to_jsonable_python({k: v for k, v in values.items() if k not in tensors})
        run = {"settings": self._identity.settings, "study": self._identity.checksum}
        header = {"version": _VERSION, **run, "step": step, "values": plain}
        with atomic_file(self._path(name)) as temporary:
            try:
                save_file(tensors, temporary, {"state": json.dumps(header)})
            except SafetensorError as error:
                raise OSError(f"Cannot write {self._path(name)}: {error}") from error
        self._saved_at = time.monotonic()

    def save_if_due(self, name: str, record: Any, step: int) -> None:
        """Save, unless the last save was so recent that little work could be lost."""
        if time.monotonic() - self._saved_at >= SECONDS_BETWEEN_SAVES:
            self.save(name, record, step)

    def load(
        self, name: str, kind: type[Record], on_host: bool = False
    ) -> tuple[Record | None, int]:
        """Return the record and its step when resuming, and otherwise `(None, 0)`."""
        if self._context.state_folder is None or not self._context.resume:
            return None, 0
        path, ranks = self._path(name), self._data.ranks
        found = self._read(path, kind, on_host) if path.exists() else self._read_rounds(name, kind)
        if ranks.sum_number(found[0] is not None) not in (0, ranks.size):
            raise InputError(f"Not every rank can see {path}. Put out= on a shared file system.")
        self.resumed |= found[0] is not None
        return found

    def once(
        self, name: str, kind: type[Record], make: Callable[[], Record], together: bool = False
    ) -> Record:
        """Return the saved record, or else make and save it. Its tensors lie on the host.

        One rank makes it for all, so that they agree, unless they make it `together`.
        """
        record, _ = self.load(name, kind, on_host=True)
        if record is None:
            record = make() if together else self._data.ranks.once(make, borrow=False)
            self.save(name, record)
        return record

    def _path(self, name: str) -> Path:
        assert self._context.state_folder is not None
        return self._context.state_folder / f"{self._prefix}{name}{_SUFFIX}"

    def _read_rounds(self, name: str, kind: type[Record]) -> tuple[Record | None, int]:
        """Version 1 gave each round of a list-mode run's motion a file of its own."""
        done = next(k for k in count() if not self._path(f"{name}_{k}").exists())
        return self._read(self._path(f"{name}_{done - 1}"), kind)[0] if done else None, done

    def _read(self, path: Path, kind: type[Record], on_host: bool = False) -> tuple[Record, int]:
        try:
            with safe_open(path, "pt") as file:
                header = _migrated(json.loads(file.metadata()["state"]), self._identity)
                self._check(path, header)
                tensors = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
            data, stored = self._data, StoredEstimate if kind is Estimate else kind
            values, device = header["values"], "cpu" if on_host else data.settings.device
            values |= {key: it.to(device, copy=True) for key, it in tensors.items()}
            if kind is Estimate and "rows" not in values:
                given = self._context.motion.kind == "given"
                values = StoredEstimate.migrated(values, data.study.grid, data.gates, given)
            hints = get_type_hints(stored)
            for key, value in values.items():
                if value is not None and not isinstance(value, Tensor):
                    values[key] = TypeAdapter(hints[key]).validate_python(value)
            record: Any = stored(**values)
            record = record.restored(data.study.grid) if kind is Estimate else record
            return record, int(header["step"])
        except InputError:
            raise
        except _DAMAGE:
            raise InputError(f"The saved state {path} is damaged. {_START_AFRESH}") from None

    def _check(self, path: Path, header: dict[str, Any]) -> None:
        if header["version"] > _VERSION:
            raise InputError(f"{path} was saved by a newer learned-motion. {_START_AFRESH}")
        if objection := self._identity.objection(header):
            raise InputError(f"{path} {objection}. {_START_AFRESH}")


def saved_setting(context: Context, key: str) -> Any:
    """Return a key's value in the state that the run resumes, or None."""
    folder = context.state_folder if context.resume else None
    for path in folder.glob(f"*{_SUFFIX}") if folder else ():
        # A damaged state is reported when it is loaded.
        with suppress(*_DAMAGE), safe_open(path, "pt") as file:
            return _migrated(json.loads(file.metadata()["state"]))["settings"][key]
    return None


def _migrated(header: dict[str, Any], run: Identity | None = None) -> dict[str, Any]:
    """Return a header as this version writes it. All that earlier versions need is here."""
    # A key that is younger than the state had its default there, but nothing was cropped.
    settings = (run.defaults if run else {}) | {"crop": False} | header["settings"]
    values, study = header["values"], header["study"]
    if header["version"] == 1 and "plan" in values:
        kept = {key: values["plan"][key] for key in ("updates", "per_pass", "amount")}
        gamma = {"gamma": values["plan"]["gamma"]} if settings["prior"] == "rdp" else {}
        values = kept | gamma | {"from_data": values["from_data"]}
    if header["version"] == 1 and run and run.has_default_weights:
        # The pairwise weights were the default. What they found stays, and today's weights go on.
        former = (run.with_weights(shipped_weights(ndim, "pairwise")) for ndim in (2, 3))
        study = run.checksum if study in former else study
    return header | {"settings": settings, "values": values, "study": study}
