"""A descent in which the velocity can move only along an estimator's answers."""

import torch
from torch import Tensor
from torch.nn import functional

from learned_motion.motion.models.timeline import accumulate
from learned_motion.solvers.variational.estimation import Estimation
from learned_motion.solvers.variational.lbfgs import LBFGS, flat
from learned_motion.solvers.variational.model import Model, Solution
from learned_motion.solvers.variational.terms import Variables, random_signs

# An answer gets a length for each of the slowest curves in time; the last takes the rest with it.
_LENGTHS = 3
# How far, in voxels, an answer is followed to see how it changes the data.
_TRIAL_VOXELS = 0.2
# Each gate's change is summed into so many numbers, with random signs. That keeps the inner
# products to a few percent, in memory that does not grow with the sinograms.
_SKETCH = 2048
# Keeps answers that repeat one another from taking opposite lengths of any size.
_DAMPING = 1e-3
# What the network cannot see in one course would ask for that course for ever. So after some
# answers the last one's pull is lessened by a share; both were chosen on wedges of views.
_PLAIN_ANSWERS, _ASKED = 4, 0.8


class Steered(LBFGS):
    """The images descend freely. Of the velocity, the objective chooses only a few lengths.

    They are those of all answers so far, by Gauss-Newton, so a later one mends an earlier one.
    """

    def __init__(self, estimation: Estimation, model: Model, start: Variables) -> None:
        level = model.level
        bounded = ["image"] if level.scales.nonnegative else []
        super().__init__(model, start, bounded, level.grid.ndim, level.settings.seed)
        assert model.space is not None
        self._estimation, self._model, self._space = estimation, model, model.space
        self._names = list(model.space.zeros(self._point))
        self._moves = flat({k: torch.full_like(v, k in self._names) for k, v in start.items()}) > 0
        self._root[self._moves] = 0
        self._answers: list[Tensor] = []
        self._effects: list[Tensor] = []
        self._courses: list[Tensor] = []
        generator = torch.Generator().manual_seed(level.settings.seed)
        self._signs = [random_signs(fit.model.data, generator) for fit in level.fits]

    def ask(self) -> float:
        """Add an answer, and return the gain in nats that the lengths promise."""
        model, space, variables = self._model, self._space, self.variables
        solution, level = Solution(model, variables), model.level
        answer = space.nearest(self._estimation.remaining(solution, self._course()))
        gates, curves = solution.gates(), space.curves.shape[1]
        roots = [
            signs * fit.term.precision(fit.expected(gate)) ** 0.5
            for fit, gate, signs in zip(level.fits, gates, self._signs, strict=True)
        ]
        groups = torch.arange(curves).clamp(max=_LENGTHS - 1)
        for group in groups.unique():
            chosen = (groups == group).to(gates).view(-1, *[1] * gates.ndim)
            part = {name: values * chosen for name, values in answer.items()}
            reach = accumulate(space.steps(part), model.parts.anchor).abs().max()
            trial = _TRIAL_VOXELS * level.grid.spacing[-1] / reach.clamp(min=1e-20)
            tried = variables | {name: variables[name] + trial * part[name] for name in part}
            changes = zip(level.fits, Solution(model, tried).gates() - gates, roots, strict=True)
            effect = [_sketch(fit.project(change) * root) for fit, change, root in changes]
            step = trial * flat({name: part[name] for name in variables if name in part})
            bend = torch.cat([*effect, step * space.weight**0.5])
            self._answers.append(step / bend.norm().clamp(min=1e-20))
            self._effects.append(bend / bend.norm().clamp(min=1e-20))
        effects = torch.stack(self._effects)
        hessian = (effects @ effects.T).cpu().double() + _DAMPING * torch.eye(len(effects))
        whitening = torch.linalg.cholesky(hessian).inverse().to(effects)
        self._whitened = whitening @ torch.stack(self._answers)
        if self._moves.all():
            # With no image to fit, Gauss-Newton knows more than the history.
            self.restart()
        lengths = self._whitened @ self._gradient[self._moves]
        if not self._point[self._moves].any():
            # At rest any motion blurs an image that was fitted so, and a line search would stay.
            self._point[self._moves] = -self._whitened.T @ lengths
            self.refresh()
        return float(lengths.square().sum()) / 2

    def _course(self) -> Tensor:
        """Return each step's share of the motion in time that the objective asks for most."""
        gradient = self._named(self._gradient)
        pulls = torch.cat([gradient[name].flatten(1) for name in self._names], 1)
        products = (pulls @ pulls.T).cpu().double()
        if len(self._courses) >= _PLAIN_ANSWERS:
            rest = torch.eye(len(products)) - _ASKED * self._courses[-1].outer(self._courses[-1])
            products = rest @ products @ rest
        self._courses.append(torch.linalg.eigh(products)[1][:, -1])
        return (self._space.curves @ self._courses[-1]).to(pulls)

    def _first_guess(self, gradient: Tensor) -> Tensor:
        along = self._whitened.T @ (self._whitened @ gradient[self._moves])
        return super()._first_guess(gradient).masked_scatter_(self._moves, along)


def _sketch(values: Tensor) -> Tensor:
    return functional.pad(values.flatten(), (0, -values.numel() % _SKETCH)).view(-1, _SKETCH).sum(0)
