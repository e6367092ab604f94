"""The most probable velocities under a local model of the data and a Gaussian prior."""

import torch
from torch import Tensor

from learned_motion.deform.fields import compose
from learned_motion.motion.terms.quadratic import LocalModel
from learned_motion.motion.terms.regularity import VelocityPrior
from learned_motion.objectives.conjugate_gradients import conjugate_gradients

# A squared residual, in white coefficients, that is small beside their own uncertainty of 1.
_SOLVED = 0.05
# With fewer coefficients than this, the prior is fitted on several simulated draws.
_PROBED_COEFFICIENTS = 20_000


def most_probable(model: LocalModel, velocity: Tensor, prior: VelocityPrior) -> Tensor:
    """Return the minimum under a local model that was made at `velocity`."""
    white = _solve(model, prior, _pull_of_data(model, velocity), _first_guess(velocity, prior))
    return prior.velocities(white)[0]


def refitted(
    model: LocalModel, velocity: Tensor, prior: VelocityPrior, probes: Tensor | None
) -> tuple[Tensor, VelocityPrior, Tensor]:
    """Fit the prior by solving for simulated data too, and return the minimum under the new one.

    Also return that prior, and the solutions for the simulated data. The draws are the same every
    time, so these `probes` are a good start for the next call.
    """
    generator = torch.Generator().manual_seed(0)
    guess = _first_guess(velocity, prior)
    draws = max(1, min(4, _PROBED_COEFFICIENTS // guess.numel()))
    white = torch.randn(draws, *guess.shape[1:], generator=generator).to(guess)
    noise = torch.randn(draws, *model.slope.shape, generator=generator).to(guess)
    simulated = model.curvature(prior.velocities(white)) + model.gradient_noise(noise)
    pulls = torch.cat([_pull_of_data(model, velocity), simulated])
    starts = torch.zeros_like(white) if probes is None else probes
    solved = _solve(model, prior, pulls, torch.cat([guess, starts]))
    better = prior.refitted(solved[:1], solved[1:])
    guess = better.whitened(prior.velocities(solved[:1]))
    return better.velocities(_solve(model, better, pulls[:1], guess, 8))[0], better, solved[1:]


def _first_guess(velocity: Tensor, prior: VelocityPrior) -> Tensor:
    """Return the velocity's coefficients, without those that the prior all but forbids."""
    white = prior.whitened(velocity[None])
    return torch.where(white.abs() < 30, white, 0) if white.square().mean() < 3 else white * 0


def _pull_of_data(model: LocalModel, velocity: Tensor) -> Tensor:
    """Return the right side of the normal equations, with a batch axis.

    The model's step follows the present motion, so its gradient is carried back along the flow.
    """
    region = model.region
    sizes = region.controls.sizes(velocity)
    undone = region.flow(-velocity) / sizes
    with torch.enable_grad():
        varied = velocity.clone().requires_grad_()
        step = compose(undone, region.flow(varied) / sizes) * sizes
        (gradient,) = torch.autograd.grad((step * model.gradient()).sum(), varied)
    return model.curvature(velocity[None]) - gradient - model.restraint * (velocity - model.rest)


def _solve(
    model: LocalModel,
    prior: VelocityPrior,
    pulls: Tensor,
    white: Tensor,
    steps: int = 15,
) -> Tensor:
    """Solve a batch of normal equations for white coefficients, starting from `white`."""

    def hessian(values: Tensor) -> Tensor:
        return values + prior.transposed(model.curvature(prior.velocities(values)))

    typical = model.stiffness.mean() * model.weights.mean()
    scaling = (1 + 0.3 * typical * prior.coefficient_variances()) ** -0.5
    residual = prior.transposed(pulls) - hessian(white)
    return white + conjugate_gradients(
        hessian, residual, scaling, steps, batched=True, tolerance=_SOLVED
    )
