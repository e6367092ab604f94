"""`method=unrolled`: a trained scheme, run on the same model of the counts as M-ML-EM."""

from dataclasses import replace

import torch
from torch import Tensor

from learned_motion.core.errors import InputError
from learned_motion.core.result import Result
from learned_motion.core.study import Study
from learned_motion.deform.fields import warp
from learned_motion.motion.check import Verdict
from learned_motion.motion.summary import describe_motion
from learned_motion.networks.unrolled import UnrolledNetwork
from learned_motion.networks.weights import describe_weights, load_weights, shipped_weights
from learned_motion.solvers.em.driver import drive
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.preparation import load_data
from learned_motion.solvers.em.source import GateSource
from learned_motion.solvers.em.subsets import count_subsets
from learned_motion.solvers.settings import Context
from learned_motion.solvers.unrolled.settings import UnrolledSettings


def solve(study: Study, settings: UnrolledSettings, context: Context) -> Result:
    """Find the motion as M-ML-EM does, and reconstruct the reference gate by the scheme."""
    network = _load(study, settings)
    options = settings.for_motion()
    found = drive(GateSource(study, options, replace(context, state_folder=None, resume=False)))
    assert found.motion is not None

    data = load_data(study, options.model_copy(update={"subsets": network.subsets}))
    uncorrected = {}
    if settings.uncorrected:
        uncorrected["ungated"] = _run(network, JointModel(data))
        if len(data.gates) > 1 and settings.reference in data.counts:
            uncorrected["single_gate"] = _run(network, JointModel(data.only([settings.reference])))
    data.move_mu_maps(found.motion)
    image = _run(network, JointModel(data, found.motion))

    scores = {each.gate: each.score for each in found.checks if each.score is not None}
    rejected = tuple(each.gate for each in found.checks if each.verdict == "rejected")
    return found.updated(
        method="unrolled",
        image=image,
        gates=warp(image[None, None], found.motion.in_voxels(), settings.action, "itk")[:, 0],
        checks=describe_motion(found.motion, image, settings.reference, Verdict(scores, rejected)),
        uncorrected=uncorrected,
        convergence={},
        details={"scheme": network.options},
    )


def _load(study: Study, settings: UnrolledSettings) -> UnrolledNetwork:
    """Return the scheme, once it is clear that it can take the study."""
    if study.noise != "poisson":
        raise InputError(
            "method=unrolled needs counts, but the study says 'noise: gaussian'. Use method=lddmm."
        )
    path = settings.scheme or shipped_weights(2, "unrolled")
    header = describe_weights(path)
    if header["architecture"] != "unrolled":
        raise InputError(
            f"scheme={path} holds a network that registers images, which motion.weights= takes. "
            "Make a scheme with `learned-motion train experiment=unrolled`."
        )
    if header["ndim"] != study.grid.ndim:
        raise InputError(
            f"The scheme in {path.name} is for {header['ndim']}D images, and this study is "
            f"{study.grid.ndim}D. Train one with `learned-motion train experiment=unrolled "
            f"data.shape={'[64,64]' if study.grid.ndim == 2 else '[16,32,32]'}`, and name it as "
            "scheme=."
        )
    network = load_weights(path)
    assert isinstance(network, UnrolledNetwork)
    try:
        count_subsets(study, network.subsets)
    except InputError as error:
        raise InputError(f"{error} Train a scheme with a smaller model.subsets.") from None
    return network.to(settings.device)


@torch.no_grad()
def _run(network: UnrolledNetwork, model: JointModel) -> Tensor:
    def update(image: Tensor, subset: int) -> Tensor:
        ratio, _ = model.backproject_ratio(image[0], (subset,))
        sensitivity = model.sensitivity((subset,))
        return torch.where(sensitivity > 0, ratio / sensitivity, 1)[None]

    return model.crop(network(model.uniform()[None], update)[0]).cpu()
