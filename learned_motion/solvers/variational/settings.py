"""The options of the variational methods."""

from typing import Literal

from pydantic import Field

from learned_motion.solvers.settings import SolverSettings


class FbpSettings(SolverSettings):
    """Options of `fbp`.

    Attributes:
        window: what tapers the ramp filter.
        cutoff: the highest frequency kept, as a share of the detector's Nyquist frequency.
    """

    window: Literal["ramp", "shepp_logan", "hann"] = "hann"
    cutoff: float = Field(1.0, gt=0, le=1)
