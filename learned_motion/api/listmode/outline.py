"""A study of either kind as gates without data, to check options and paths against."""

from typing import TYPE_CHECKING

from learned_motion.core.errors import InputError
from learned_motion.core.study import Gate, Study

if TYPE_CHECKING:
    from learned_motion.acquisitions.events.study import ListModeStudy


def outline_of(study: "Study | ListModeStudy") -> Study:
    """Return a gated study as it is, and of events the gated study to come, with empty gates."""
    if isinstance(study, Study):
        return study
    # These are slow to import, and sinograms never need them.
    from learned_motion.acquisitions.events.geometry import EventGeometry
    from learned_motion.acquisitions.events.measurements import EventMeasurements
    from learned_motion.acquisitions.events.study import ListModeStudy
    from learned_motion.api.listmode.grids import image_grid

    if not isinstance(study, ListModeStudy):
        raise InputError(f"Cannot reconstruct a {type(study).__name__}: give a study or its file.")
    scan, count = study.scan, 1 if study.gating.signal == "none" else study.gating.gates
    empty = Gate(EventMeasurements(scan.prompts.events[:0]), EventGeometry(scan.scanner))
    return Study(
        (empty,) * count, image_grid(study), sources=study.sources, metadata=study.metadata
    )
