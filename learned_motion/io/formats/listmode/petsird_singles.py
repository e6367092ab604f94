"""The singles of a PETSIRD file."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from learned_motion.io.formats.listmode.petsird_scanner import Fields, ModuleType, entry
from learned_motion.io.formats.listmode.petsird_stream import Stream


def read_singles(
    header: Fields, types: Sequence[ModuleType], stream: Stream
) -> NDArray[np.float64] | None:
    """Return each crystal's singles, or None unless the histograms cover the whole scanner.

    The crystals of a unit that is counted as one share its singles by their efficiencies.
    """
    if not header.get("singlesHistogramLevel"):
        return None
    own = np.concatenate([kind.efficiencies.sum(2).ravel() for kind in types])
    singles = np.zeros(len(own))
    for _, _, block in stream.others("SinglesHistogramTimeBlock"):
        if (found := _by_unit(header, types, block)) is None:
            return None
        units, counts = found
        singles += counts[units] * own / np.bincount(units, own).clip(1e-30)[units]
    return singles if singles.any() else None


def _by_unit(
    header: Fields, types: Sequence[ModuleType], block: Fields
) -> tuple[NDArray[np.intp], NDArray[np.float64]] | None:
    """Return each crystal's unit, and each unit's singles at all energies."""
    shapes = [kind.positions.shape[:2] for kind in types]
    if len(by_unit := block.get("singlesPerSinglesUnitHistogram", ())):
        tables = header["moduleSinglesUnitIdxLUTs"]
        if [len(table) for table in tables] != [modules for modules, _ in shapes]:
            return None
        units = np.concatenate([np.repeat(t, n) for t, (_, n) in zip(tables, shapes, strict=True)])
        known = 0 <= units.min() <= units.max() < len(by_unit)
        return (units, np.array([np.sum(row, dtype=float) for row in by_unit])) if known else None
    # Up to 0.11 each type of module has one list, by crystal or by module.
    lists = block.get("singlesPerDetectionBinHistogram", block.get("singlesHistograms"))
    counts, sizes = [], []
    for index, (modules, elements) in enumerate(shapes):
        edges, found = entry(header["singlesHistogramEnergyBinEdges"], index), entry(lists, index)
        energies = 1 if edges is None else max(len(edges["edges"]) - 1, 1)
        if found is None or len(found) not in (modules * energies, modules * elements * energies):
            return None
        counts.append(np.reshape(found, (-1, energies)).sum(1, dtype=float))
        sizes += [modules * elements // len(counts[-1])] * len(counts[-1])
    return np.repeat(np.arange(len(sizes)), sizes), np.concatenate(counts)
