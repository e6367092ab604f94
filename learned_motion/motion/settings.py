"""The options that say where the motion comes from."""

from pathlib import Path
from typing import Literal

from learned_motion.core.settings import Settings


class MotionSettings(Settings):
    """The `motion` group of keys.

    Attributes:
        kind: `learned` starts from the network, `iterative` from zero, `given` takes the study's
            fields and `none` assumes that nothing moves.
        refine: whether to optimise the network's field further.
        weights: a weights file to use in place of the shipped one.
        check: whether to drop a gate's motion when it does not explain unseen counts.
    """

    kind: Literal["learned", "iterative", "given", "none"] = "learned"
    refine: bool = True
    weights: Path | None = None
    check: bool = True
