"""`learned-motion init`."""

import shlex
from pathlib import Path

from learned_motion.cli.config import compose
from learned_motion.cli.info import print_rows, split_names
from learned_motion.core.errors import InputError
from learned_motion.io.paths import natural_order
from learned_motion.io.patterns import expand
from learned_motion.io.study.describe import describe_study
from learned_motion.io.study.init import init_study


def run(arguments: list[str]) -> None:
    names, overrides = split_names(arguments)
    options = compose("init", overrides)
    out = Path(options["out"] or "study.yaml")
    if out.is_dir() or not out.suffix:
        out /= "study.yaml"
    if out.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"Cannot use out={out}: name a .yaml file or a folder.")
    if out.exists() and not options["overwrite"]:
        raise InputError(f"{out} already exists. Choose another out=, or add overwrite=true.")
    if names in (sorted(names), sorted(names, key=str.casefold)):
        names.sort(key=natural_order)  # A shell puts g10 before g2.
    names = [options["data"], *names] if options["data"] else names or ["."]
    options["motion"] = options.pop("motion_fields")
    files = [file for name in names for file in expand(name)]
    rows = describe_study(init_study(files, options, out))
    print(out.read_text(encoding="utf-8"))
    print_rows(f"Wrote {out}", rows)
    print(f"\nNext: learned-motion reconstruct {shlex.quote(f'study={out}')} out=result")
