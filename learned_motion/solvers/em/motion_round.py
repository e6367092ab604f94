"""The motion step of Algorithm 1."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from torch import Tensor

from learned_motion.core.errors import InputError
from learned_motion.motion.check import Verdict
from learned_motion.motion.estimate import Estimate
from learned_motion.motion.estimators.chain import Chain
from learned_motion.motion.missing import filled
from learned_motion.motion.series import Series
from learned_motion.solvers.em.data import CHECKING_SUBSETS, GatedData
from learned_motion.solvers.em.early_images import EarlyImages
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.motion_check import check_gates, check_trial
from learned_motion.solvers.em.motion_fit import fit_to_counts
from learned_motion.solvers.em.osem import osem
from learned_motion.solvers.em.settings import MmlemSettings
from learned_motion.solvers.settings import Context

# The image's smoothness is chosen on the split with number 0.
_CHECK_SPLIT = 1
# A reference with less than this share of the fullest gate's counts has twice its noise.
_FAINT = 0.25


def count_rounds(data: GatedData, settings: MmlemSettings) -> int:
    """Return `n_outer`. In a large study a second round would cost as much as the image."""
    return settings.n_outer or (1 if data.large else 2)


def motion_round(
    data: GatedData, previous: Estimate | None, settings: MmlemSettings, context: Context
) -> Estimate:
    """Estimate the motion, or improve on the `previous` round's. It is the same on every rank.

    With `motion=given` there is one round, and `previous` holds the study's fields. A round
    depends on its arguments alone, so a resumed run repeats it exactly.
    """
    chain, check = context.estimator, context.motion.check
    if chain is None:
        assert previous is not None
        return _checked_given(data, previous, settings) if check else previous
    if previous is None:
        return _first_round(_without_shared_mu_map(data), settings, chain, check)
    return _later_round(data, previous, settings, chain)


def _first_round(data: GatedData, settings: MmlemSettings, chain: Chain, check: bool) -> Estimate:
    """Register early images of the gates: from a part of the counts to check, then from all.

    Where the check needs few of them, the trial is the estimate.
    """
    early, exposures = EarlyImages.suiting(data, settings.n_init), _exposures(data)

    def series_of(counts: GatedData) -> Series:
        return _series(data, early(counts), exposures)

    def align(series: Series) -> Estimate:
        # Other threads round differently, and a small study would gain nothing by them.
        work = partial(chain.improve, series, Estimate(series.gates))
        return data.ranks.once(work, borrow=data.large)

    if not check:
        return align(series_of(data))
    fitted, unseen = data.held_out(_CHECK_SPLIT)
    tried = series_of(fitted)
    used = fitted if fitted.total_counts > 2 * unseen.total_counts else data
    series = tried if used is fitted else series_of(data)
    counts, others = used.counts[settings.reference], partial(series_of, unseen)
    found, advantages = check_trial(unseen, align(tried), series, counts, others)
    verdict = Verdict.of(advantages)
    _refuse_a_blind_reference(data, verdict.rejected, settings, chain)
    if len(verdict.rejected) == len(advantages):
        return Estimate(series.gates, contrast_changes=found.contrast_changes, verdict=verdict)
    if found.contrast_changes or found.is_rigid or series is not tried:
        found = align(replace(series, earlier=found))
    return replace(found, verdict=verdict)


def _refuse_a_blind_reference(
    data: GatedData, rejected: Sequence[int], settings: MmlemSettings, chain: Chain
) -> None:
    """Gates that a faint reference takes as still must lie within a voxel of one another."""
    fullest = max(rejected, key=data.counts.__getitem__, default=settings.reference)
    if len(rejected) < 2 or data.counts[settings.reference] >= _FAINT * data.counts[fullest]:
        return
    other = settings.model_copy(update={"reference": fullest})
    found = _first_round(replace(data.only(rejected), settings=other), other, chain, True)
    fields = (data.field(found, gate) for gate in found.moving)
    if any(field is not None and field.abs().max() > 1 for field in fields):
        raise InputError(
            f"The patient moves, but the reference gate {settings.reference} has too few counts "
            f"to match the others to. Choose another, such as reference={data.fullest}."
        )


def _later_round(
    data: GatedData, previous: Estimate, settings: MmlemSettings, chain: Chain
) -> Estimate:
    """Reconstruct with the motion so far, and compare that image with each gate's own data."""
    fits = chain.refines and previous.prior is not None
    rematches = not chain.refines and chain.first.takes_template and previous.poses is None
    if not previous.moving or not (fits or rematches):
        return previous
    early = EarlyImages.suiting(data, settings.n_init)
    data.move_mu_maps(previous)
    updates, found = settings.n_inner or early.updates, replace(previous, verdict=Verdict())
    if fits:
        found = fit_to_counts(data, found, updates)
    else:
        model = JointModel(data, found)
        series = _series(data, early(data), _exposures(data))
        series = replace(series, earlier=found, template=model.crop(osem(model, updates)))
        found = chain.first.improve(series, found)
    assert found.flow is not None
    # This round runs on every rank, and other processors may round differently.
    flow = replace(found.flow, values=data.ranks.share(found.flow.values, 0))
    return replace(found, flow=flow, verdict=previous.verdict)


def _checked_given(data: GatedData, given: Estimate, settings: MmlemSettings) -> Estimate:
    """Check the user's fields. They were not fitted here, so all the counts count as unseen."""
    moving = [gate for gate in data.gates if gate in given.moving]
    if not moving or settings.reference not in data.counts:
        return given
    data = _without_shared_mu_map(data).only([settings.reference, *moving])
    series = _series(data, EarlyImages.suiting(data, settings.n_init)(data), _exposures(data))
    unseen = data.first_subsets(CHECKING_SUBSETS) if data.large else data
    counts = data.counts[settings.reference]
    verdict = Verdict.of(check_gates(unseen, given, series, counts), estimated=False)
    return replace(given, verdict=verdict)


def _series(data: GatedData, images: Tensor, exposures: Tensor) -> Series:
    gates, settings = data.gates, data.settings
    images, reference = images[gates], gates.index(settings.reference)
    if ((exposures > 0) != (exposures[0] > 0)).any():
        images = filled(images, exposures)
    grid, action = data.study.grid, settings.action
    return Series(images, exposures, grid, reference, action, tuple(gates), from_counts=True)


def _without_shared_mu_map(data: GatedData) -> GatedData:
    """Leave out attenuation: the reference's mu-map would print its anatomy into every gate."""
    if data.study.mu_map is None or all(gate.mu_map is not None for gate in data.study.gates):
        return data
    return data.with_mu_map(None)


def _exposures(data: GatedData) -> Tensor:
    everything = tuple(range(data.subsets))
    own = {gate: JointModel(data.alone(gate)).sensitivity(everything) for gate in data.parts}
    return data.gather(own)[data.gates]
