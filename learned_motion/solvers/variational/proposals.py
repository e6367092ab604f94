"""An estimator's suggestions for the velocity, which count only if they lower the objective."""

from torch import Tensor

from learned_motion.deform.smoothing import resize
from learned_motion.motion.models.timeline import accumulate
from learned_motion.objectives.descent import descend
from learned_motion.solvers.variational.estimation import Estimation
from learned_motion.solvers.variational.lbfgs import LBFGS
from learned_motion.solvers.variational.model import Solution
from learned_motion.solvers.variational.terms import Terms, Variables, squares, total

_FIT_ITERATIONS = 11
# How far, in control points, the estimator is taken to be off at an average edge.
_UNCERTAINTY = 1.0
_LENGTHS = (0.4, 1.0, 2.0)


def propose(solution: Solution, estimation: Estimation) -> Variables | None:
    """Return the unknowns with a better velocity, or None if the estimator finds none."""
    model, variables = solution
    assert model.space is not None
    shape, gates = model.space.controls.shape, model.level.gates
    if estimation.literal:
        present = model.space.motion(variables).fields()
        remaining = (resize(estimation.as_given(solution).values, shape) - present)[-gates:]
    else:
        remaining = resize(estimation.remaining(solution), shape)
    change = _fit(solution, remaining)

    best, lowest = None, total(model(variables))
    for length in _LENGTHS:
        trial = variables | {name: variables[name] + length * v for name, v in change.items()}
        if not (value := total(model(trial))) < lowest:
            break
        best, lowest = trial, value
    return best


def _fit(solution: Solution, target: Tensor) -> Variables:
    """Return the velocity that moves each gate's edges about as its field does."""
    model = solution.model
    space, parts = model.space, model.parts
    assert space is not None
    controls, gates = space.controls, list(parts.timeline.gates)
    if not parts.known:
        target = target - target[gates.index(parts.anchor)]
    slopes = model.level.differences.vectors(solution.gates())
    edges = resize(slopes.square().sum(0), controls.shape).unsqueeze(1)
    trust = (edges / edges.mean().clamp(min=1e-12)).sqrt() / (_UNCERTAINTY * controls.sizes(target))

    def objective(change: Variables) -> Terms:
        reached = -accumulate(space.steps(change), parts.anchor)[gates]
        return {"misfit": squares((reached - target) * trust, 1.0), "norm": space.norm(change)}

    fitted = LBFGS(objective, space.zeros(target), (), controls.points.ndim)
    descend(fitted, _FIT_ITERATIONS)
    return fitted.variables
