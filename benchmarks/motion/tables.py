"""The benchmark's rows, summed up over the draws."""

from statistics import mean, stdev

from benchmarks._tables import print_table
from benchmarks.motion.draws import Row

Draws = list[dict[str, Row]]

_BEST_PEER = "elastix, the best setting for each draw"


def print_accuracy(title: str, draws: Draws) -> None:
    draws = [_with_best_peer(draw) for draw in draws]
    errors = {"field_error": "field error (mm)", "lesion_error": "at the lesions (mm)"}
    errors = {key: label for key, label in errors.items() if key in draws[0]["default"]}
    rows = []
    for name in draws[0]:
        shares = [100 * draw[name]["share"] for draw in draws]
        spread = f" ± {stdev(shares):.1f}" if len(draws) > 1 else ""
        rows.append(
            [
                name,
                f"{mean(shares):.1f}{spread}",
                f"{min(shares):.1f}",
                *(f"{_mean(draws, name, key):.2f}" for key in errors),
                sum(draw[name]["folded"] for draw in draws),
            ]
        )
    header = [f"{title}: motion from", "share of the gain (%)", "worst draw (%)"]
    print_table([*header, *errors.values(), "folded voxels"], rows)
    wins = sum(draw["default"]["share"] > draw[_BEST_PEER]["share"] for draw in draws)
    print(f"The default beats elastix's best setting in {wins} of {len(draws)} draws.\n")


def print_times(title: str, draws: Draws) -> None:
    peers = _peers(draws[0])
    rows = [
        [
            name,
            *(f"{1000 * _mean(draws, name, clock):,.0f}" for clock in ("wall", "cpu")),
            *(f"{_mean(draws, peer, 'cpu') / _mean(draws, name, 'cpu'):.1f}" for peer in peers),
        ]
        for name in draws[0]
    ]
    ratios = [f"times faster than {peer}" for peer in peers]
    print_table([f"{title}: one pair", "wall (ms)", "CPU (ms)", *ratios], rows)


def _with_best_peer(draw: dict[str, Row]) -> dict[str, Row]:
    """Add the row that a user who could tune elastix against the truth would get."""
    *methods, truth = draw.items()
    best = max((draw[name] for name in _peers(draw)), key=lambda row: row["share"])
    return dict([*methods, (_BEST_PEER, best), truth])


def _peers(draw: dict[str, Row]) -> list[str]:
    return [name for name in draw if name.startswith("elastix")]


def _mean(draws: Draws, name: str, key: str) -> float:
    return mean(draw[name][key] for draw in draws)
