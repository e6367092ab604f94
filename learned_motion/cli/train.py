"""`learned-motion train`: one run, or a sweep of them."""

from learned_motion.cli.train_job import Job
from learned_motion.core.errors import InputError

_SWEEP_FLAGS = ("--multirun", "-m")


def run(arguments: list[str]) -> None:
    words = [word for word in arguments if word not in _SWEEP_FLAGS]
    for_hydra = [word for word in words if word.lstrip("+").startswith(("hydra/", "hydra."))]
    if len(words) < len(arguments):
        from learned_motion.cli.train_sweep import sweep

        sweep([word for word in words if word not in for_hydra], for_hydra)
    elif for_hydra:
        raise InputError(
            f"{for_hydra[0]} is an option of sweeps. Add --multirun, even for one job."
        )
    else:
        trained = Job.of(words).run()
        print(f"Wrote {trained.weights}, the best of the run, from step {trained.step}.")
