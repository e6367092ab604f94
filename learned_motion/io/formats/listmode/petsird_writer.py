"""Writing PETSIRD: a scan, or the format's own fields."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from learned_motion.acquisitions.events.events import TimedEvents
from learned_motion.acquisitions.events.isotopes import NAMES, isotope_code
from learned_motion.acquisitions.events.scan import ListModeScan
from learned_motion.acquisitions.events.scanner import CrystalScanner
from learned_motion.core.atomic import atomic_file
from learned_motion.core.errors import InputError
from learned_motion.core.exam import ZONE, Exam, offset_zone
from learned_motion.io.formats.listmode.yardl_types import VERSIONS, Type, schema_of
from learned_motion.io.formats.listmode.yardl_values import MAGIC, encode
from learned_motion.io.formats.position_codes import ENTRIES, POSTURES, RECUMBENT
from learned_motion.io.orientation import to_patient
from learned_motion.io.paths import PathLike

Fields = dict[str, Any]
Block = tuple[str, Fields]

_SAME_MM = 0.01
# In the order in which the format's own examples go round a box.
_CORNERS = np.array([(x, *yz) for x in (0, 1) for yz in ((0, 0), (0, 1), (1, 1), (1, 0))]) - 0.5


def save_events(
    scan: ListModeScan | Sequence[ListModeScan], path: PathLike, overwrite: bool = False
) -> None:
    """Write a scan as PETSIRD 0.12, whole or not at all. Its times are rounded to 1 ms.

    A list holds the bed positions of one scanner, in the order of their times.

    >>> import tempfile, learned_motion as lm
    >>> scanner = lm.CrystalScanner.of([[0, 0, -100], [0, 0, 100]])
    >>> with tempfile.TemporaryDirectory() as out:
    ...     save_events(lm.make_scan(scanner, [0.1, 0.2], [0, 1], [1, 0]), f"{out}/a.petsird")
    ...     len(lm.load_events(f"{out}/a.petsird").prompts)
    2
    """
    if Path(path).exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or pass overwrite=True.")
    beds = [scan] if isinstance(scan, ListModeScan) else list(scan)
    to_gantry = to_patient("LPS", beds[0].patient_position or "HFS").T
    scanner = beds[0].scanner.moved(to_gantry)
    header = _scanner(scanner, beds[0].calibration)
    header["delayedEventPolicy"] = int(beds[0].delayeds is not None)
    streams: list[Iterable[Block]] = []
    for bed in beds:
        # The bed takes the patient's coordinates to the gantry's, which are about its axis.
        shift = scanner.centre * (1, 0, 0) - to_gantry @ bed.scanner.centre
        if len(beds) > 1 or np.abs(shift).max() > _SAME_MM:
            matrix = np.column_stack([np.eye(3), shift[::-1]])
            fields = {"timeInterval": _interval(bed.blocks[[0, -1], [0, 1]])}
            streams.append([("BedMovementTimeBlock", fields | {"transform": {"matrix": matrix}})])
        streams.append(_event_blocks(bed))
    write_petsird(
        Path(path), {"scanner": header, "exam": _exam(beds[0])}, itertools.chain(*streams)
    )


def write_petsird(
    path: Path, header: Fields, blocks: Iterable[Block], version: str = VERSIONS[0]
) -> None:
    """Write a header and time blocks, with the schema's field names. Those left out are empty."""
    schema = schema_of(version)
    kind = schema.type("TimeBlock")
    with atomic_file(path) as temporary, temporary.open("wb") as file:
        file.write(MAGIC + encode(Type("string"), schema.text))
        file.write(encode(schema.type("Header"), header))
        for block in blocks:
            file.write(b"\1" + encode(kind, block))
        file.write(b"\0")


def _scanner(scanner: CrystalScanner, calibration: float | None) -> Fields:
    pairs, tof, size = scanner.pairs, scanner.tof, int(scanner.pairs.sizes[0])
    edges = np.array([-1.0, 1.0]) * np.ptp(scanner.positions)
    if tof is not None:
        edges = np.append(tof.centres - tof.widths / 2, tof.centres[-1] + tof.widths[-1] / 2)
    is_plain = tof is None or np.allclose(np.diff(edges), tof.widths, atol=1e-3)
    if not is_plain or np.ptp(pairs.sizes) or pairs.scales is not None or scanner.hardware:
        raise InputError(
            "Only a scanner with one kind of module and of timing bins, and without hardware, dead "
            "time or an mMR's norm, can be saved. Keep the files that it was read from."
        )
    is_even = all(table.size == 1 and table.item() == 1 for table in pairs.tables)
    tables = [] if is_even else [np.broadcast_to(it, (size, size)) for it in pairs.tables]
    rows = [
        row[: m + 1].clip(max=0) if is_even else row[: m + 1] for m, row in enumerate(pairs.groups)
    ]
    return {
        "modelName": scanner.name,
        "scannerGeometry": {"replicatedModules": [_modules(scanner)]},
        "collimatorType": "NONE",
        "tofBinEdges": [[{"edges": edges}]],
        "tofResolution": [[tof.fwhm if tof else 0]],
        "eventEnergyBinEdges": [{"edges": scanner.energy_window or (0, 0)}],
        "energyResolutionAt511": [scanner.energy_resolution or 0],
        "promptEventPolicy": 1,
        "detectionEfficiencies": {
            "calibrationFactor": calibration,
            "detectionBinEfficiencies": [scanner.efficiencies],
            "modulePairSGIDLUT": [[rows]],
            "modulePairEfficienciesVectors": [
                [[{"values": table, "sgid": k} for k, table in enumerate(tables)]]
            ],
        },
    }


def _modules(scanner: CrystalScanner) -> Fields:
    """Return the first module, with crystals that face the axis, and its turn into every other."""
    places = (scanner.positions - scanner.centre * (0, 1, 1))[:, ::-1]
    modules = places.reshape(len(scanner.pairs.sizes), -1, 3)
    middles = modules.mean(1, keepdims=True)
    # A module's own direction from the axis settles the turn that a row of crystals leaves open.
    hints = 1e-3 * np.concatenate([middles * (1, 1, 0), np.ones_like(middles) * (0, 0, 1)], 1)
    shapes = np.concatenate([modules - middles, hints], 1)
    left, _, right = np.linalg.svd(shapes.swapaxes(1, 2) @ shapes[0])
    left[..., -1] *= np.linalg.det(left @ right)[:, None]
    turns = left @ right
    shifts = middles - middles[0] @ turns.swapaxes(1, 2)
    if np.abs(modules[0] @ turns.swapaxes(1, 2) + shifts - modules).max() > _SAME_MM:
        raise InputError("The modules must be turned copies of each other, to be saved.")
    x, y, z = modules[0].T
    cos, sin, zero = np.cos(angle := np.arctan2(y, x)), np.sin(angle), np.zeros_like(x)
    elements = np.stack([cos, -sin, zero, x, sin, cos, zero, y, zero, zero, zero + 1, z], 1)
    width = scanner.crystal_width or scanner.pitch
    box = {"corners": _CORNERS * (scanner.crystal_depth, width, width)}
    crystals = {"object": {"shape": box}, "transforms": elements}
    transforms = np.concatenate([turns, shifts.swapaxes(1, 2)], 2)
    return {"object": {"detectingElements": crystals}, "transforms": transforms}


def _exam(scan: ListModeScan) -> Fields:
    exam, position, isotope = Exam.of(scan.metadata), scan.patient_position, scan.isotope
    start = exam.start and exam.start.replace(tzinfo=offset_zone(exam.get(ZONE)) or UTC)
    injected = start and exam.injection is not None and start + timedelta(seconds=exam.injection)
    tracer = {
        "radiopharmaceuticalStartDateTime": _nanoseconds(injected or None),
        "radionuclideTotalDose": (exam.dose or 0) / 1e6,
        "radionuclideCodeSequence": _code(*isotope_code(isotope))
        if isotope and isotope.name in NAMES
        else None,
    }
    return {
        "modality": "PT",
        "startOfAcquisition": _nanoseconds(start),
        "patient": {"patientID": exam.get("PatientID"), "patientsWeight": exam.weight},
        "patientOrientation": position
        and {
            "patientOrientationCodeSequence": _code(*RECUMBENT),
            "patientOrientationModifierCodeSequence": _code(*POSTURES[position[2:]][:3]),
            "patientGantryRelationshipCodeSequence": _code(*ENTRIES[position[:2]][:3]),
        },
        "radiopharmaceuticals": [tracer],
    }


def _nanoseconds(moment: datetime | None) -> int | None:
    return None if moment is None else round(moment.timestamp() * 1000) * 10**6


def _code(value: str, scheme: str, meaning: str) -> dict[str, str]:
    return {"codeValue": value, "codingSchemeDesignator": scheme, "codeMeaning": meaning}


def _interval(seconds: NDArray[np.float64]) -> Fields:
    return {"start": round(1000 * seconds[0]), "stop": round(1000 * seconds[1])}


def _event_blocks(scan: ListModeScan) -> Iterator[Block]:
    """The format wants the higher crystal first, so the bins must be symmetric where it is not."""
    tof = scan.scanner.tof
    mirrors = tof is None or np.allclose(tof.centres, -tof.centres[::-1])

    def rows(timed: TimedEvents | None, block: int) -> list[list[NDArray[Any]]]:
        if timed is None:
            return []
        events = timed.events[timed.offsets[block] : timed.offsets[block + 1]]
        found = np.stack([events.first, events.second, events.tof], 1)
        if mirrors and (swapped := events.first < events.second).any():
            found[swapped, :2] = found[swapped, 1::-1]
            found[swapped, 2] = len(tof or [0]) - 1 - found[swapped, 2]
        events.release()
        return [[found]]

    for block, seconds in enumerate(scan.blocks):
        fields = {
            "timeInterval": _interval(seconds),
            "promptEvents": rows(scan.prompts, block),
            "delayedEvents": rows(scan.delayeds, block),
        }
        yield "EventTimeBlock", fields
