"""Gauss-Newton directions for all gates' velocities at once."""

import torch
from torch import Tensor

from learned_motion.core.motion import as_vector
from learned_motion.deform.fields import compose
from learned_motion.motion.estimators._local_model import LocalModel
from learned_motion.motion.estimators._prior import VelocityPrior
from learned_motion.motion.estimators._similarity import Comparison, Similarity
from learned_motion.objectives.conjugate_gradients import conjugate_gradients
from learned_motion.objectives.descent import Attempt, Directions, descend

_CONJUGATE_STEPS = 15
_SOLVED = 0.05
_SETTLED_PIXELS = 0.02
# With fewer coefficients than this, the prior is fitted on several simulated draws.
_PROBED_COEFFICIENTS = 20_000


def refine(
    similarity: Similarity, velocity: Tensor, prior: VelocityPrior, steps: int
) -> tuple[Tensor, VelocityPrior]:
    """Lower the misfit plus the prior's energy, and fit the noise and the prior on the way."""
    directions = _Learning(similarity, velocity, prior, steps)
    descend(directions, steps, _SETTLED_PIXELS)
    return directions.velocity, directions.prior


def approach(similarity: Similarity, velocity: Tensor, prior: VelocityPrior, steps: int) -> Tensor:
    """Take bold steps from afar, where the misfit says nothing yet about noise or prior."""
    directions = _GaussNewton(similarity, velocity, prior)
    descend(directions, steps)
    return directions.velocity


def newton_target(model: LocalModel, velocity: Tensor, prior: VelocityPrior) -> Tensor:
    """Return the most probable velocity under a local model that was made at `velocity`."""
    pulls = _pull_of_data(model, velocity)
    white = _solve(model, prior, pulls, _first_guess(velocity, prior))
    return prior.velocities(white)[0]


class _GaussNewton(Directions[tuple[Tensor, Comparison]]):
    """Heads for the minimum of a local model. Progress is the root mean square step."""

    trials = 4

    def __init__(self, similarity: Similarity, velocity: Tensor, prior: VelocityPrior) -> None:
        self._similarity, self._compared = similarity, similarity.compare(velocity)
        self.velocity, self.prior = velocity, prior

    @property
    def unit(self) -> float:
        return self.prior.frame.pixel_size

    def line(self) -> tuple[Attempt[tuple[Tensor, Comparison]], float]:
        model, importance, target = self._aim()

        def cost(velocity: Tensor, compared: Comparison) -> float:
            energy = self.prior.whitened(velocity[None]).square().sum()
            energy += (model.restraint * (velocity - model.rest).square()).sum()
            return float((importance * compared.misfit).sum() + energy)

        def attempt(length: float) -> tuple[float, None, tuple[Tensor, Comparison]]:
            trial = self.velocity.lerp(target, length)
            compared = self._similarity.compare(trial)
            return cost(trial, compared), None, (trial, compared)

        return attempt, cost(self.velocity, self._compared)

    def move(self, found: tuple[Tensor, Comparison]) -> float:
        step = found[0] - self.velocity
        self.velocity, self._compared = found
        return float(step.square().mean().sqrt())

    def _aim(self) -> tuple[LocalModel, Tensor, Tensor]:
        """Return the local model, the weight of each cell's misfit, and the model's minimum."""
        model, importance = self._similarity.linearise(self._compared, measure_noise=False)
        return model, importance, newton_target(model, self.velocity, self.prior)


class _Learning(_GaussNewton):
    """Also measures the noise, and refits the prior before each of `steps` but the last."""

    def __init__(
        self, similarity: Similarity, velocity: Tensor, prior: VelocityPrior, steps: int
    ) -> None:
        super().__init__(similarity, velocity, prior)
        self._steps_left = steps
        self._solved: Tensor | None = None

    @property
    def provisional(self) -> bool:
        return self._similarity.overtrusting

    def _aim(self) -> tuple[LocalModel, Tensor, Tensor]:
        model, importance = self._similarity.linearise(self._compared)
        model = model.restrained(self.velocity, self.prior.anchor)
        self._steps_left -= 1
        if self._steps_left > 0 or self.provisional:
            return model, importance, self._refit(model)
        return model, importance, newton_target(model, self.velocity, self.prior)

    def _refit(self, model: LocalModel) -> Tensor:
        """Fit the prior by solving for simulated data too; return the minimum under the new one."""
        velocity, prior = self.velocity, self.prior
        # The same draws every time, so that each solution is a good start for the next.
        generator = torch.Generator().manual_seed(0)
        guess = _first_guess(velocity, prior)
        draws = max(1, min(4, _PROBED_COEFFICIENTS // guess.numel()))
        white = torch.randn(draws, *guess.shape[1:], generator=generator).to(guess)
        noise = torch.randn(draws, *model.slope.shape, generator=generator).to(guess)
        simulated = model.curvature(prior.velocities(white)) + model.gradient_noise(noise)
        pulls = torch.cat([_pull_of_data(model, velocity), simulated])
        starts = torch.zeros_like(white) if self._solved is None else self._solved
        solved = _solve(model, prior, pulls, torch.cat([guess, starts]))
        self._solved = solved[1:]
        self.prior = better = prior.refitted(solved[:1], solved[1:])
        guess = better.whitened(prior.velocities(solved[:1]))
        return better.velocities(_solve(model, better, pulls[:1], guess, 8))[0]


def _first_guess(velocity: Tensor, prior: VelocityPrior) -> Tensor:
    """Return the velocity's coefficients, without those that the prior all but forbids."""
    white = prior.whitened(velocity[None])
    return torch.where(white.abs() < 30, white, 0) if white.square().mean() < 3 else white * 0


def _pull_of_data(model: LocalModel, velocity: Tensor) -> Tensor:
    """Return the right side of the normal equations, with a batch axis.

    The model's step follows the present motion, so its gradient is carried back along the flow.
    """
    frame = model.frame
    sizes = as_vector(frame.cell_spacing, velocity)
    undone = frame.flow(-velocity) / sizes
    with torch.enable_grad():
        varied = velocity.clone().requires_grad_()
        step = compose(undone, frame.flow(varied) / sizes) * sizes
        (gradient,) = torch.autograd.grad((step * model.gradient()).sum(), varied)
    return model.curvature(velocity[None]) - gradient - model.restraint * (velocity - model.rest)


def _solve(
    model: LocalModel,
    prior: VelocityPrior,
    pulls: Tensor,
    white: Tensor,
    steps: int = _CONJUGATE_STEPS,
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
