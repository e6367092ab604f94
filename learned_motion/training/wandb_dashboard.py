"""Weights & Biases, which here never prompts, and goes online only with a login."""

import netrc
import os
import shlex
import shutil
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.error import HTTPError
from urllib.parse import urlsplit
from urllib.request import Request, urlopen

from learned_motion.training.dashboards import Dashboard, Picture, RunInfo
from learned_motion.training.logger_settings import WandbSettings

_PROBE_SECONDS = 5
_PATIENCE = {"init_timeout": 30, "finish_timeout": 120}
# Only what we log leaves the machine: no code, git state, console, packages or hardware figures.
_DISCREET = {
    "console": "off",
    "silent": True,
    "save_code": False,
    "disable_code": True,
    "disable_git": True,
    "disable_job_creation": True,
    "x_disable_meta": True,
    "x_disable_stats": True,
    "x_disable_machine_info": True,
    "x_save_requirements": False,
}


class WandbDashboard(Dashboard):
    """A run in `wandb/`: online if there is a login and the server answers, else offline."""

    def __init__(self, run: RunInfo, settings: WandbSettings) -> None:
        os.environ["WANDB_ERROR_REPORTING"] = "false"  # Read at import, and by wandb's service.
        import wandb

        self._wandb: Any = wandb
        account = wandb.setup().settings
        wanted = settings.mode == "auto" and account.mode not in ("offline", "dryrun", "disabled")
        self._run: Any = None
        if wanted and _has_login(account):
            try:
                _probe(account.base_url)
                self._run = self._start(run, settings, mode="online", resume="allow")
            except (OSError, wandb.Error) as error:
                warnings.warn(f"wandb cannot go online, so it logs offline: {error}", stacklevel=2)
        if self._run is None:
            mode = "disabled" if account.mode == "disabled" else "offline"
            self._run = self._start(run, settings, mode=mode)
        else:
            print(f"wandb: {self._run.url}", file=sys.stderr)
        # wandb drops rows whose own step goes back, as it does when a killed run resumes.
        self._run.define_metric("*", step_metric="step")

    def log_numbers(self, numbers: Mapping[str, float], step: int) -> None:
        self._run.log({**numbers, "step": step})

    def log_picture(self, name: str, picture: Picture, step: int) -> None:
        self._run.log({name: self._wandb.Image(picture), "step": step})

    def log_weights(self, path: Path) -> None:
        if self._run.disabled:
            return
        # A copy inside the run's folder, so that the folder alone can be synced later.
        kept = shutil.copy(path, Path(self._run.dir).parent)
        artifact = self._wandb.Artifact(f"weights-{self._run.id}", type="model")
        artifact.add_file(kept, skip_cache=True, policy="immutable")
        self._run.log_artifact(artifact)

    def close(self, failed: bool) -> None:
        offline, folder = self._run.offline, Path(self._run.dir).parent
        # Offline, each resumption is a folder of its own, named by its time and the run's id.
        parts = sorted(folder.parent.glob(f"offline-run-*-{self._run.id}*"))
        self._run.finish(exit_code=int(failed))
        if offline:
            # The run's file is whole only once wandb's service ends, which other runs may need.
            if getattr(self._wandb.setup(), "most_recent_active_run", True) is None:
                self._wandb.teardown()
            command = shlex.join(["wandb", "sync", *map(str, parts)])
            print(f"wandb ran offline. To upload: wandb login && {command}", file=sys.stderr)

    def _start(self, run: RunInfo, settings: WandbSettings, **connection: str) -> Any:
        run.out.mkdir(parents=True, exist_ok=True)
        known = self._wandb.Settings.model_fields
        options = {key: value for key, value in (_PATIENCE | _DISCREET).items() if key in known}
        return self._wandb.init(
            dir=str(run.out),
            id=run.id,
            name=settings.name or run.out.name,
            project=settings.project,
            entity=settings.entity,
            group=settings.group,
            config=dict(run.config),
            allow_val_change=True,
            reinit="create_new",
            settings=self._wandb.Settings(**options),
            **connection,
        )


def _has_login(account: Any) -> bool:
    """Look where `wandb login` and the environment leave one; asking wandb could prompt."""
    if account.api_key or account.identity_token_file:
        return True
    given = os.environ.get("NETRC")
    for name in [given] if given else ["~/.netrc", "~/_netrc"]:
        try:
            entry = netrc.netrc(Path(name).expanduser()).hosts.get(
                urlsplit(account.base_url).netloc
            )
        except (OSError, RuntimeError, ValueError, netrc.NetrcParseError):
            continue
        if entry and entry[2]:
            return True
    return False


def _probe(url: str) -> None:
    """Raise an `OSError` unless the server answers; wandb itself would retry for minutes."""
    try:
        urlopen(Request(url, method="HEAD"), timeout=_PROBE_SECONDS).close()
    except HTTPError as answer:
        answer.close()
