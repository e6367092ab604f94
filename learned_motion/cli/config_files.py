"""The package's config files."""

import re
from importlib.resources import files
from pathlib import Path

CONF = Path(str(files("learned_motion.conf")))


def group_options(group: str) -> list[str]:
    """Return the choices of a config group; none if there is no such group."""
    if not re.fullmatch(r"\w{1,64}(/\w{1,64})*", group):
        return []
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))
