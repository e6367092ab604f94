"""The motion step without a velocity: an estimator gives each direction, and the data its length.

Asked for what remains, a network finds fine detail, but its answers add up their noise. Asked for
the whole motion, it removes what it finds implausible, but is less exact. So the two take turns.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from learned_motion.deform.fields import compose
from learned_motion.deform.sampling import pull
from learned_motion.deform.smoothing import gaussian_blur, resize
from learned_motion.motion.folds import SMALLEST_JACOBIAN
from learned_motion.motion.models.control_grid import ControlGrid
from learned_motion.solvers.variational.estimation import Estimation
from learned_motion.solvers.variational.grids import field_of_view
from learned_motion.solvers.variational.model import Model, Solution

_LITERAL_ROUNDS = 2
# A cycle asks twice for what remains, and once for the whole.
_FIRST_CYCLES, _CYCLES = 1, 3
_MOST_CONTROLS = 48
# As a share of the field of view.
_STEP_BLUR = 1 / 32
# How far, in voxels, a step is followed to see how it changes the data.
_TRIAL_VOXELS = 0.3
_LONGEST = 6.0
# A step falls short, since the template has taken on part of the error. So this share of the
# last change is added.
_MOMENTUM = 0.3
_SHARES = (1.0, 0.5, 0.25)
# In nats: the gain below which no further cycle follows, what a whole answer may lose against
# fields that have been fitted to the noise, and the size of a pattern of motion that is noise.
_SMALL_GAIN, _ALLOWED_LOSS, _NOISE_PATTERN = 100.0, 30.0, 30.0


class Alternation:
    """Moves the fixed fields of one model.

    Args:
        first: whether the fields are still at rest.

    Attributes:
        settled: whether a cycle has ended with so little gain that no other need follow.
    """

    def __init__(self, estimation: Estimation, model: Model, first: bool) -> None:
        self._estimation, self._model, self._first = estimation, model, first
        grid = model.level.grid
        self._controls = ControlGrid.over(grid, [min(size, _MOST_CONTROLS) for size in grid.shape])
        self._last: Tensor | None = None
        self._gain, self.settled = math.inf, False

    def steps(self) -> Sequence[Callable[[Solution], None]]:
        """Return the motion steps, between which the template is to be fitted."""
        if self._estimation.literal:
            return [self._take_as_given] * _LITERAL_ROUNDS
        cycles = _FIRST_CYCLES if self._first and not self._model.level.wedged else _CYCLES
        cycle = [self._add_remaining, self._add_remaining, self._take_whole]
        return [self._take_whole] * self._first + cycle * cycles

    def _take_as_given(self, solution: Solution) -> None:
        self._model.move(self._estimation.as_given(solution))

    def _take_whole(self, solution: Solution) -> None:
        """Go as far towards the estimator's whole motion as the data allow."""
        fits, start = self._model.level.fits, self._fields()
        sizes = self._controls.sizes(start)
        onward = resize(self._estimation.whole(solution), self._controls.shape)
        step = compose((start[:1] / sizes).expand_as(onward), onward / sizes) * sizes - start
        step = step - self._origin(step)

        def misfit(share: float) -> float:
            gates = self._gates(solution, start + share * step)
            return sum(fit.misfit(gate) for fit, gate in zip(fits, gates, strict=True))

        present, self._last, self.settled = misfit(0), None, self._gain < _SMALL_GAIN
        for share in _SHARES:
            loss = misfit(share) - present if self._unfolded(start + share * step) else math.inf
            if loss <= _ALLOWED_LOSS:
                self._last = share * step if loss < 0 else None
                return
        self._move(start)

    def _add_remaining(self, solution: Solution) -> None:
        level, start = self._model.level, self._fields()
        controls, step = self._controls, torch.zeros_like(start)
        found = resize(self._estimation.remaining(solution), controls.shape)
        width = _STEP_BLUR * field_of_view(level.grid)
        step[-level.gates :] = gaussian_blur(found, [width / size for size in controls.spacing])
        if self._model.parts.known:
            step[0] = 0
        step = pull(step, start / controls.sizes(start))
        lengths = self._lengths(solution, start, step)
        step[-level.gates :] *= lengths.view(-1, *[1] * (step.ndim - 1))
        if self._last is not None:
            step += _MOMENTUM * self._last
        step = self._calmed(solution, start + step) - start
        self._last = next((s * step for s in _SHARES if self._unfolded(start + s * step)), None)
        self._move(start if self._last is None else start + self._last)

    def _lengths(self, solution: Solution, start: Tensor, step: Tensor) -> Tensor:
        """Return the multiple of each gate's step that explains its data best, by Newton's rule."""
        level = self._model.level
        size = float(step.square().mean().sqrt()) / level.grid.spacing[-1]
        trial = _TRIAL_VOXELS / max(size, _TRIAL_VOXELS)
        gates = self._gates(solution, start)
        changes = (self._gates(solution, start + trial * step) - gates) / trial
        falls, bends = start.new_zeros(2, level.gates)
        for index, fit in enumerate(level.fits):
            expected, change = fit.expected(gates[index]), fit.project(changes[index])
            falls[index] = -(fit.term.misfit(expected, fit.model.data)[1] * change).sum()
            bends[index] = (change * fit.term.precision(expected) ** 0.5).square().sum()
        # A wedge alone cannot judge a step that it has borrowed from the other gates.
        fall, bend = (falls.sum(0, True), bends.sum(0, True)) if level.wedged else (falls, bends)
        lengths = (fall / bend.clamp(min=1e-12)).clamp(0, _LONGEST)
        self._gain = float((fall * lengths).sum()) / 2
        return lengths

    def _calmed(self, solution: Solution, fields: Tensor) -> Tensor:
        """Damp the patterns of motion that are too faint for the data to show."""
        level, controls, origin = self._model.level, self._controls, self._origin(fields)
        slopes = level.differences.vectors(self._model.images.moved(solution.variables))
        voxels = math.prod(level.grid.shape) / math.prod(controls.shape)
        edges = (resize(slopes.square(), controls.shape).clamp(min=0) * voxels).sqrt()
        seen = ((fields - origin) * edges * (level.noise_pull / level.grid.spacing[-1])).flatten(1)
        nats, patterns = torch.linalg.eigh((seen @ seen.T).cpu().double())
        shares = (nats / (nats + _NOISE_PATTERN)).clamp(min=1e-12)
        # The strongest pattern passes whole.
        passed = patterns * (shares / shares[-1]) @ patterns.T
        return origin + torch.tensordot(passed.to(fields), fields - origin, 1)

    def _origin(self, fields: Tensor) -> Tensor:
        """Return the part of the fields that only moves the template."""
        return torch.zeros_like(fields[0]) if self._model.parts.known else fields.mean(0)

    def _fields(self) -> Tensor:
        fixed = self._model.fixed
        assert fixed is not None
        return fixed.controls.interpolate(fixed.values, self._controls.points)

    def _move(self, fields: Tensor) -> None:
        assert self._model.fixed is not None
        self._model.move(replace(self._model.fixed, controls=self._controls, values=fields))

    def _gates(self, solution: Solution, fields: Tensor) -> Tensor:
        self._move(fields)
        return solution.gates()

    def _unfolded(self, fields: Tensor) -> bool:
        # Between the control points it may be lower.
        return bool(self._controls.jacobian(fields).min() > 2 * SMALLEST_JACOBIAN)
