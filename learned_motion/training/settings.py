"""The options of a training run. Each class is one group of keys of `learned-motion train`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from learned_motion.core.errors import InputError
from learned_motion.core.settings import Settings

_DEFAULT_SHAPES = {2: (112, 112), 3: (32, 48, 48)}
_DEFAULT_BATCHES = {2: 8, 3: 2}


class DataSettings(Settings):
    """Where pairs come from. `shape` and `batch_size` default to what suits `ndim`."""

    source: Literal["generator", "folder"] = "generator"
    ndim: Literal[2, 3] | None = None
    shape: tuple[Annotated[int, Field(ge=8, le=1024)], ...] | None = None
    batch_size: PositiveInt | None = None
    clean: bool = False
    reuse: Annotated[int, Field(ge=1, le=64)] = 4
    cache_mb: PositiveInt = 256
    workers: NonNegativeInt = 1
    folder: Path | None = None
    pairs: Literal["synthetic", "frames"] = "synthetic"
    held_out: Annotated[float, Field(gt=0, lt=1)] = 0.2

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.shape is not None and len(self.shape) not in (
            (self.ndim,) if self.ndim else (2, 3)
        ):
            raise ValueError(
                f"data.shape={list(self.shape)} needs {self.ndim or '2 or 3'} sizes, [z,] y, x"
            )
        if self.source == "folder" and self.folder is None:
            raise ValueError("data=folder needs data.folder=DIR, a folder of NIfTI images")
        if self.source == "generator" and (self.folder or self.pairs == "frames"):
            raise ValueError("data.folder and data.pairs are for your own images: add data=folder")
        return self

    def patch(self, ndim: int) -> tuple[int, ...]:
        return self.shape or _DEFAULT_SHAPES[ndim]

    def batch(self, ndim: int) -> int:
        return self.batch_size or _DEFAULT_BATCHES[ndim]


class LossSettings(Settings):
    """The weight of each term of the loss, then the terms' own options."""

    supervised: NonNegativeFloat = 0
    mse: NonNegativeFloat = 0
    ncc: NonNegativeFloat = 0
    dalca: NonNegativeFloat = 0
    diffusion: NonNegativeFloat = 0
    bending: NonNegativeFloat = 0
    inverse: NonNegativeFloat = 0
    earlier_passes: NonNegativeFloat = 0.1
    ncc_window: Annotated[int, Field(ge=3)] = 9
    dalca_sigma: PositiveFloat = 0.02
    dalca_lambda: PositiveFloat = 10

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if not (self.supervised or self.mse or self.ncc or self.dalca):
            raise ValueError(
                "The loss only has penalties, which no motion at all satisfies: give "
                "loss.supervised, loss.mse, loss.ncc or loss.dalca a weight"
            )
        if self.ncc_window % 2 == 0:
            raise ValueError(f"loss.ncc_window must be odd, not {self.ncc_window}")
        return self


class OptimizerSettings(Settings):
    """AdamW. `warmup` is a share of the run, and `clip` the largest gradient norm (0: any)."""

    lr: PositiveFloat = 4e-3
    weight_decay: NonNegativeFloat = 0.01
    warmup: Annotated[float, Field(ge=0, lt=1)] = 0.03
    schedule: Literal["cosine", "linear", "constant"] = "cosine"
    clip: NonNegativeFloat = 1.0


class TrainerSettings(Settings):
    """How long and where to train. The run ends at `max_steps` or `max_seconds` of training."""

    max_steps: PositiveInt = 2000
    max_seconds: PositiveFloat | None = None
    accelerator: Literal["auto", "cpu", "gpu", "cuda", "mps"] = "auto"
    devices: PositiveInt = 1
    num_nodes: PositiveInt = 1
    precision: Literal["32-true", "bf16-mixed", "16-mixed"] = "32-true"
    log_every: PositiveInt = 20
    checkpoint_every: PositiveInt = 100


class ValidationSettings(Settings):
    """How often to validate, on how much, and which figure chooses the best weights."""

    every: PositiveInt = 250
    batches: PositiveInt = 4
    reconstructions: NonNegativeInt = 2
    monitor: Literal["score", "field_error", "gain_share", "mismatch", "last"] = "score"


class TrainSettings(Settings):
    """Everything about a run but its network and its loggers."""

    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    weights: Path | None = None
    resume: bool = False
    overwrite: bool = False
    log_images: bool | None = None
    data: DataSettings = DataSettings()
    loss: LossSettings = LossSettings(supervised=1)
    optimizer: OptimizerSettings = OptimizerSettings()
    trainer: TrainerSettings = TrainerSettings()
    validation: ValidationSettings = ValidationSettings()

    @classmethod
    def parse(cls, options: Mapping[str, Any], prefix: str = "") -> Self:
        """Parse group by group, so that an error names the whole key."""
        parsed = dict(options)
        for name, field in cls.model_fields.items():
            if isinstance(field.default, Settings) and name in options:
                if not isinstance(options[name], Mapping):
                    raise InputError(f"'{name}' must be a mapping, not {options[name]!r}.")
                parsed[name] = type(field.default).parse(options[name], f"{prefix}{name}.")
        return super().parse(parsed, prefix)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        monitor = self.validation.monitor
        if self.data.pairs == "frames" and self.loss.supervised:
            raise ValueError(
                "data.pairs=frames has no true motion to supervise with: choose loss=ncc, "
                "loss=mse or loss=dalca"
            )
        if self.data.pairs == "frames" and monitor == "field_error":
            raise ValueError(
                "data.pairs=frames has no true motion: choose validation.monitor=mismatch"
            )
        if monitor == "gain_share" and not self.validation.reconstructions:
            raise ValueError("validation.monitor=gain_share needs validation.reconstructions > 0")
        return self

    def recipe(self, ndim: int) -> dict[str, Any]:
        """Return the keys that decide what is learned and chosen. They name no user's file."""
        data = self.data.model_dump(mode="json", exclude={"workers", "folder"})
        data |= {"ndim": ndim, "shape": list(self.data.patch(ndim))}
        groups = {
            "data": data | {"batch_size": self.data.batch(ndim)},
            "loss": self.loss.model_dump(),
            "optimizer": self.optimizer.model_dump(),
            "validation": self.validation.model_dump(exclude={"every"}),
        }
        keys = {f"{name}.{key}": value for name, g in groups.items() for key, value in g.items()}
        return {"seed": self.seed, **keys}
