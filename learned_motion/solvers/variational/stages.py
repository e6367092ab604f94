"""Minimising one model after another, each from the solution of the one before."""

from dataclasses import dataclass, field

from learned_motion.core.motion import voxel_sizes
from learned_motion.core.progress import track
from learned_motion.objectives.descent import Reason, descend
from learned_motion.objectives.priors import Prior
from learned_motion.solvers.variational.alternation import Alternation
from learned_motion.solvers.variational.estimation import Estimation
from learned_motion.solvers.variational.lbfgs import LBFGS
from learned_motion.solvers.variational.level import Level
from learned_motion.solvers.variational.model import Model, Solution
from learned_motion.solvers.variational.parts import Parts
from learned_motion.solvers.variational.proposals import propose
from learned_motion.solvers.variational.terms import Variables, total

# Between rounds the unknowns are scaled anew, attenuation moves and the prior follows the image.
ROUND = 50
PATIENCE = 10
_PROPOSALS = 2
# The image's iterations after each of an estimator's answers.
_IMAGE_ITERATIONS = 4


@dataclass
class Stage:
    """The record of one model's descent, with its objective at each iteration."""

    shape: tuple[int, ...]
    objective: list[float] = field(default_factory=list)
    iterations: int = 0
    stopped_by: Reason = "iterations"


class Stages:
    """Runs the stages of one reconstruction.

    Attributes:
        records: one for each stage so far.
        proposals: for each of the estimator's proposals for a velocity, whether it was kept.
        estimates: how often the estimator has given the motion itself.
    """

    def __init__(
        self, estimation: Estimation | None, prior: Prior | None, tolerance: float
    ) -> None:
        self._estimation, self._prior, self._tolerance = estimation, prior, tolerance
        self.records: list[Stage] = []
        self.proposals: list[bool] = []
        self.estimates = 0

    def minimise(
        self,
        level: Level,
        parts: Parts,
        earlier: Solution | None,
        iterations: int,
        detailed: bool = False,
    ) -> Solution:
        """Descend for at most so many iterations. `detailed` lets the prior follow the image."""
        model, variables = self._begin(level, parts, earlier)
        stage = self.records[-1]
        variables = self._take_proposals(model, variables)
        for done in track(range(0, iterations, ROUND), _label(level)):
            _move_attenuation(model, variables)
            if not variables:
                stage.stopped_by = "tolerance"
                stage.objective.append(float(total(model(variables))))
                break
            if detailed and "image" in variables:
                model.prior.follow_detail(variables["image"])
            descent = self._descent(model, variables)
            self._iterate(descent, min(ROUND, iterations - done))
            variables = descent.variables
            if stage.stopped_by != "iterations":
                break
        return Solution(model, variables)

    def alternate(
        self, level: Level, parts: Parts, earlier: Solution | None, rounds: int
    ) -> Solution:
        """Let the estimator and the template take turns, for at most so many rounds."""
        assert self._estimation is not None
        model, variables = self._begin(level, parts, earlier)
        descent = self._descent(model, variables) if variables else None
        alternation = Alternation(self._estimation, model, first=not self.estimates)
        for step in track(alternation.steps()[:rounds], _label(level)):
            step(Solution(model, variables))
            self.estimates += 1
            _move_attenuation(model, variables)
            if descent is not None:
                descent.refresh()
                self._iterate(descent, _IMAGE_ITERATIONS)
                variables = descent.variables
            if alternation.settled:
                break
        return Solution(model, variables)

    def _begin(self, level: Level, parts: Parts, earlier: Solution | None) -> Solution:
        self.records.append(Stage(level.grid.shape))
        model = Model(parts, level, self._prior)
        return Solution(model, model.start(earlier))

    def _descent(self, model: Model, variables: Variables) -> LBFGS:
        level = model.level
        bounded = ["image"] if level.scales.nonnegative else []
        return LBFGS(model, variables, bounded, level.grid.ndim, level.settings.seed)

    def _iterate(self, descent: LBFGS, iterations: int) -> None:
        stage = self.records[-1]

        def record() -> None:
            stage.iterations += 1
            stage.objective.append(descent.value)

        stage.objective.append(descent.value)
        stage.stopped_by = descend(descent, iterations, self._tolerance, PATIENCE, record)

    def _take_proposals(self, model: Model, variables: Variables) -> Variables:
        """Start the first velocity from the estimator's proposals, until one fails."""
        if self._estimation is None or model.space is None or self.proposals:
            return variables
        for _ in range(_PROPOSALS):
            better = propose(Solution(model, variables), self._estimation)
            self.proposals.append(better is not None)
            if better is None:
                break
            variables = better
        return variables


def _move_attenuation(model: Model, variables: Variables) -> None:
    level = model.level
    if level.attenuation_moves and (fields := model.displacement(variables)) is not None:
        level.move_attenuation(fields / voxel_sizes(level.grid, fields))


def _label(level: Level) -> str:
    return f"Solving on {' x '.join(map(str, level.grid.shape))}"
