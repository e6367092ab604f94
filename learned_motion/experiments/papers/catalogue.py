"""The papers whose experiments can be run."""

from collections.abc import Sequence

from learned_motion.core.errors import InputError, suggest
from learned_motion.experiments.papers import chen2019, gris2020, oktem2019, transport
from learned_motion.experiments.papers.bench import Paper

PAPERS = {
    "oktem2019": oktem2019.PAPER,
    "chen2019": chen2019.PAPER,
    "transport": transport.PAPER,
    "gris2020": gris2020.PAPER,
}


def choose(name: str, experiments: Sequence[str] = ()) -> Paper:
    """Return a paper with only the named experiments, or with all if none is named."""
    if name not in PAPERS:
        raise InputError(f"Unknown paper={name}. {suggest(name, PAPERS)}")
    known = PAPERS[name].experiments
    for experiment in experiments:
        if experiment not in known:
            raise InputError(
                f"Cannot use experiments={experiment}: paper={name} has {', '.join(known)}."
            )
    return PAPERS[name]._replace(experiments={key: known[key] for key in experiments or known})
