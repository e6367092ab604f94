"""Each method's keys, as `reconstruct --help` lists them.

Importing the solvers takes seconds, so the help reads a copy of these tables. After changing a
method's settings, renew it with `make format` or `python -m learned_motion.cli.method_keys`.
"""

import json
from collections import defaultdict

from learned_motion.cli.help import METHOD_KEYS
from learned_motion.solvers.methods import METHODS


def method_tables() -> dict[str, dict[str, str]]:
    """Return tables by title: the methods, then their keys, grouped by who takes them."""
    defaults: dict[tuple[str, type], dict[str, str]] = defaultdict(dict)
    for name, method in METHODS.items():
        for key, field in method.settings.model_fields.items():
            # Unrelated methods use some names, such as `prior`, for different things.
            lineage = reversed(method.settings.__mro__)
            origin = next(base for base in lineage if key in getattr(base, "model_fields", ()))
            defaults[key, origin][name] = json.dumps(field.default).strip('"').replace(" ", "")
    tables = {"Methods": {f"method={name}": method.summary for name, method in METHODS.items()}}
    for (key, _), by_method in defaults.items():
        owners = "every method" if len(by_method) == len(METHODS) else ", ".join(by_method)
        usual = max(by_method.values(), key=list(by_method.values()).count)
        others = [f"; {it} for {name}" for name, it in by_method.items() if it != usual]
        rows = tables.setdefault(f"Keys of {owners}", {})
        meaning = METHODS[next(iter(by_method))].settings.model_fields[key].description or ""
        rows[f"{key}={usual}"] = meaning + "".join(others)
    return tables


if __name__ == "__main__":
    METHOD_KEYS.write_text(json.dumps(method_tables(), indent=2) + "\n", encoding="utf-8")
