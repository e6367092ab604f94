"""All the pairs of crystals that are in coincidence, or an even sample of them."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch.quasirandom import SobolEngine

from learned_motion.acquisitions.events.events import Events, crystal_type
from learned_motion.acquisitions.events.scanner import CrystalScanner
from learned_motion.acquisitions.events.tracing import Lines
from learned_motion.core.kernels import in_threads, kernel

_RUN, _MOST_RUNS = 128, 2048
_PARTNERS_AT_ONCE = 1 << 18


class PairSample:
    """About `most` pairs, in `parts` parts, with weights that add up to all pairs' efficiency.

    Crystals are taken in short runs, so that lines which follow each other lie close together.
    The sample is the same every time, and is whole if the scanner has no more than `most` pairs.
    """

    def __init__(self, scanner: CrystalScanner, most: float) -> None:
        self._scanner, table = scanner, scanner.pairs
        length = max(_RUN, len(scanner) // _MOST_RUNS)
        limits = zip(table.starts, table.starts[1:], strict=False)
        starts = np.concatenate([np.arange(start, stop, length) for start, stop in limits])
        self._edges, modules = np.append(starts, len(scanner)), table.modules[starts]
        self._partners = np.tril(table.coincident[modules][:, modules])
        sizes = np.diff(self._edges)
        counts = sizes * np.array([sizes[row].sum() for row in self._partners])
        self._stride = max(1.0, float(counts.sum()) / most)
        # Runs with many partners are dealt into several parts, which keeps all of a like size.
        pieces = np.ceil(counts / self._stride / _PARTNERS_AT_ONCE).astype(int).tolist()
        self._parts = [(run, k, count) for run, count in enumerate(pieces) for k in range(count)]
        self._parts = self._parts[::2] + self._parts[1::2]

    @property
    def parts(self) -> int:
        return len(self._parts)

    def whole(self) -> Lines:
        return Lines.joined(in_threads(self.part, range(self.parts)))

    def part(self, number: int) -> Lines:
        run, piece, pieces = self._parts[number]
        partners = np.array_split(np.flatnonzero(self._partners[run]), pieces)[piece]
        first, second = _list_pairs(self._edges, run, partners, self._stride)
        weights = self._scanner.efficiency(first, second)
        kept, kind = weights > 0, crystal_type(len(self._scanner))
        weights = weights[kept] * np.float32(self._stride)
        ends = first[kept].astype(kind), second[kept].astype(kind)
        return Lines(Events(*ends, np.zeros(len(weights), np.uint16)), factors=weights)


def random_lines(scanner: CrystalScanner, draws: int) -> tuple[Events, NDArray[np.float32]]:
    """Return evenly spread lines and bins, and the weights that turn their sum into that of all.

    They are Sobol's points over the two ends' angles and the bin. Sums of scatter then vary a
    third as much as over random ones, which matters where randoms outweigh it tenfold.
    """
    count, (_, y, x) = len(scanner), (scanner.positions - scanner.centre).T
    points = SobolEngine(3, scramble=True, seed=0).draw(draws, dtype=torch.float64).cpu().numpy().T
    first, second = np.argsort(np.arctan2(y, x), kind="stable").take(
        (points[:2] * count).astype(int)
    )
    kept = scanner.efficiency(first, second) > 0
    shares = np.ones(1) if scanner.tof is None else scanner.tof.shares
    bins = np.searchsorted(shares.cumsum()[:-1] / shares.sum(), points[2, kept], "right")
    weights = count**2 / 2 / draws / shares[bins]
    return Events.of(first[kept], second[kept], bins), weights.astype(np.float32)


@kernel
def _list_pairs(
    edges: NDArray[np.int64], run: int, partners: NDArray[np.int64], stride: float
) -> tuple[NDArray[np.uint32], NDArray[np.uint32]]:
    """Take one pair at random from each `stride` pairs between a run and its partners."""
    rows = edges[run + 1] - edges[run]
    room = 0
    for other in partners:
        room += int(rows * (edges[other + 1] - edges[other]) / stride) + 2
    first, second = np.empty(room, np.uint32), np.empty(room, np.uint32)
    count = 0
    for other in partners:
        columns = edges[other + 1] - edges[other]
        state = np.uint64(run * len(edges) + other + 1) * np.uint64(0x9E3779B97F4A7C15)
        row, before = 0, 0
        for step in range(int(np.ceil(rows * columns / stride))):
            state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            pair = int((step + (state >> np.uint64(40)) / 2.0**24) * stride)
            while pair >= before + columns:
                row, before = row + 1, before + columns
            first[count], second[count] = edges[run] + row, edges[other] + pair - before
            count += row < rows and first[count] > second[count]
    return first[:count], second[:count]
