"""`method=mlem`: every gate from its own counts."""

from learned_motion.core.progress import track
from learned_motion.core.result import Result
from learned_motion.core.study import Study
from learned_motion.solvers.em.choice import choose_plan
from learned_motion.solvers.em.model import JointModel
from learned_motion.solvers.em.preparation import data_notes, given_fields, load_data
from learned_motion.solvers.em.settings import MlemSettings
from learned_motion.solvers.em.stages import Stages
from learned_motion.solvers.settings import Context


def solve_mlem(study: Study, settings: MlemSettings, context: Context) -> Result:
    """Reconstruct gate by gate. Given motion serves only to move the study's mu-map.

    The smoothness is chosen once, on the gate with the most counts, and scaled to the others'.
    """
    stage = Stages()
    fields = given_fields(study, settings) if context.motion.kind == "given" else None
    with stage("reading"):
        data = load_data(study, settings)
        data.move_mu_maps(fields)
    with stage("smoothness"):
        fullest = max(data.gates, key=data.counts.__getitem__)
        choice = choose_plan(data.only([fullest]), None, settings)
    images, curves = {}, {}
    with stage("image"):
        for index in track(data.parts, "Reconstructing each gate"):
            plan = choice.for_counts(data.counts[index] / data.counts[fullest])
            images[index], curves[index] = plan.run(JointModel(data.alone(index)))
        gates = data.gather(images).cpu()
    notes = data_notes(data)
    if study.mu_map is not None and fields is None and len(study.gates) > 1:
        notes.append("method=mlem finds no motion, so the study's mu-map was not moved.")
    return Result(
        study.grid,
        "mlem",
        gates[settings.reference],
        gates,
        settings.reference,
        convergence={f"log_likelihood_gate_{index}": curve for index, curve in curves.items()},
        details={**choice.details(), "ranks": data.ranks.size, **stage.details()},
        notes=tuple(notes),
    )
