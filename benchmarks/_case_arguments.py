"""The command line of the benchmarks that score reference cases."""

import argparse
import os
from collections.abc import Collection
from pathlib import Path


def parse_cases(
    parser: argparse.ArgumentParser, known: Collection[str], simulated: Collection[str] = ()
) -> argparse.Namespace:
    """Parse the command line, with the cases' `names` and their folder, `cases`, added to it.

    No names stand for all that are `known`. Those that are `simulated` need no folder.
    """
    parser.add_argument("names", nargs="*", metavar="CASE", help=f"of: {', '.join(known)}")
    parser.add_argument(
        "--cases",
        type=Path,
        default=os.environ.get("LEARNED_MOTION_CASES") or None,
        help="the folder of the cases; by default LEARNED_MOTION_CASES",
    )
    options = parser.parse_args()
    options.names = options.names or list(known)
    for name in options.names:
        if name not in known:
            parser.error(f"there is no case '{name}'; choose from {', '.join(known)}")
        if name not in simulated and not (options.cases and (options.cases / name).is_dir()):
            parser.error(f"give --cases or LEARNED_MOTION_CASES a folder that holds {name}/")
    return options
