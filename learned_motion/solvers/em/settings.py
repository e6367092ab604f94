"""The options of the EM family."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from learned_motion.solvers.settings import SolverSettings

PriorName = Literal["rdp", "tv", "gaussian", "none"]

_MOST_ITERATIONS = 100_000


class MlemSettings(SolverSettings):
    """Options of `method=mlem`. Those left at None are chosen from the data.

    Attributes:
        prior: what holds the noise down: the relative difference prior, total variation, a
            Gaussian filter, or nothing but stopping early.
        strength: the weight of `rdp` or `tv`, relative to the sensitivity.
        gamma: how well `rdp` keeps edges.
        fwhm_mm: the width of the `gaussian` filter.
        iterations: passes over the data. With `none` and `gaussian` these are plain iterations
            unless `subsets` is set too.
        subsets: the number of ordered subsets of the views.
        memory_gb: the memory that this process may use, in place of what the system reports.
    """

    prior: PriorName = "none"
    strength: float | None = Field(None, ge=0, le=1e3)
    gamma: float = Field(2.0, ge=0, le=1e3)
    fwhm_mm: float | None = Field(None, ge=0)
    iterations: int | None = Field(None, ge=1, le=_MOST_ITERATIONS)
    subsets: int | None = Field(None, ge=1)
    memory_gb: float | None = Field(None, gt=0)

    @field_validator("prior", mode="before")
    @classmethod
    def _null_is_none(cls, prior: Any) -> Any:
        return "none" if prior is None else prior

    @model_validator(mode="after")
    def _fit_the_prior(self) -> Self:
        if self.strength is not None and self.prior not in ("rdp", "tv"):
            raise ValueError(f"strength= needs prior=rdp or prior=tv, not prior={self.prior}")
        if self.fwhm_mm is not None and self.prior != "gaussian":
            raise ValueError(f"fwhm_mm= needs prior=gaussian, not prior={self.prior}")
        return self


class MmlemSettings(MlemSettings):
    """Options of `method=mmlem`, which adds Algorithm 1 of Öktem et al.

    `n_init` and `n_inner` count updates of the image, each from one subset or a few, so that
    they give the same sharpness with any number of subsets.

    Attributes:
        n_init: ML-EM updates of each gate before it is registered.
        n_inner: M-ML-EM updates after each estimate of the motion. The last of these runs makes
            the final image, and follows `n_inner` only with `prior=none` and no `iterations`.
        n_outer: how many times the motion is estimated.
        uncorrected: whether to make the ungated and single-gate images for comparison.
    """

    prior: PriorName = "rdp"
    n_init: int = Field(12, ge=1, le=_MOST_ITERATIONS)
    n_inner: int | None = Field(None, ge=1, le=_MOST_ITERATIONS)
    n_outer: int = Field(1, ge=1, le=1000)
    uncorrected: bool = True
