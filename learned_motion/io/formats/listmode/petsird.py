"""Reading PETSIRD, the vendors' common list-mode format, in its binary form."""

import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from learned_motion.acquisitions.events.scan import ListModeScan
from learned_motion.acquisitions.events.timing import TimeOfFlight
from learned_motion.core.errors import InputError
from learned_motion.io.formats.listmode import petsird_exam as exams
from learned_motion.io.formats.listmode.petsird_scanner import (
    Fields,
    ModuleType,
    make_scanner,
    read_timing,
    read_types,
)
from learned_motion.io.formats.listmode.petsird_singles import read_singles
from learned_motion.io.formats.listmode.petsird_stream import Stream, read_stream
from learned_motion.io.formats.listmode.storage import mapped_file
from learned_motion.io.formats.listmode.yardl_types import VERSIONS, Schema, schema_of
from learned_motion.io.formats.listmode.yardl_values import MAGIC, CutShortError, Decoder

_LONGEST_SCHEMA = 1 << 20


def read_petsird(path: Path) -> list[ListModeScan]:
    """Read a whole file, with a scan for each stop of the bed. They stay in the gantry's axes."""
    file = mapped_file(path)
    try:
        with np.errstate(all="ignore"):
            return _read(file, path)
    except CutShortError as error:
        problem = f"is cut short or damaged: {error}. Copy or export it again."
    except exams.UnsupportedError as error:
        problem = f"cannot be used: {error}."
    except InputError as error:
        reason = str(error).rstrip(".")
        state = "is too large" if "the limit" in reason else "is damaged"
        problem = f"{state}: {reason[0].lower()}{reason[1:]}. Copy or export it again."
    raise InputError(f"{path} {problem}")


def _read(file: NDArray[np.uint8], path: Path) -> list[ListModeScan]:
    decoder = Decoder(file)
    schema = _schema(decoder)
    whole = decoder.value(schema.type("Header"))
    header, exam = whole["scanner"], whole["exam"] or {}
    types = read_types(header)
    tof, numbering = read_timing(header, types)
    crystals = sum(kind.positions.size // 3 for kind in types)
    stream = read_stream(file, decoder.position, schema.type("TimeBlock"), numbering, crystals)
    if not len(stream.prompts):
        raise exams.UnsupportedError("it holds no prompt coincidences")
    scans = (_scan(header, exam, types, tof, stop) for stop in exams.stops_of_the_bed(stream))
    return [replace(scan, sources=(path,), format=f"PETSIRD {schema.version}") for scan in scans]


def _scan(
    header: Fields, exam: Fields, types: list[ModuleType], tof: TimeOfFlight | None, stream: Stream
) -> ListModeScan:
    factors: list[ArrayLike] = [kind.efficiencies for kind in types]
    types, scales, alive = exams.with_dead_time(exams.in_place(header, types, stream), stream)
    calibration = header["detectionEfficiencies"].get("calibrationFactor", 0)
    scanner = make_scanner(header, types, tof, scales)
    # Factors of 0 and 1 only mark the gaps.
    has_norm = any(not np.isin(it, (0, 1)).all() for it in [*factors, *scanner.pairs.tables])
    return ListModeScan(
        scanner,
        stream.blocks,
        stream.prompts,
        stream.delayeds if len(stream.delayeds) else None,
        # Files without a calibration hold 0 or 1.
        calibration=calibration if 0 < calibration < math.inf and calibration != 1 else None,
        isotope=exams.read_isotope(exam),
        patient_position=exams.read_position(exam),
        breathing=exams.read_breathing(exam, stream),
        metadata=exams.read_exam(exam).corrected(NORM=has_norm, DTIM=scales is not None),
        heartbeats=exams.read_heartbeats(exam, stream),
        alive=alive,
        singles=None if len(stream.delayeds) else read_singles(header, types, stream),
    )


def _schema(decoder: Decoder) -> Schema:
    start = decoder.take(len(MAGIC)).tobytes()
    if start.startswith(b'{"yardl"'):
        raise exams.UnsupportedError("it is PETSIRD as text (NDJSON). Write it in the binary form")
    if not start.startswith(MAGIC[:5]):
        raise exams.UnsupportedError("it is not a PETSIRD file, which starts with 'yardl'")
    if start != MAGIC:
        raise exams.UnsupportedError("its version of the binary encoding is not 1")
    if (length := decoder.unsigned()) > _LONGEST_SCHEMA:
        raise InputError(f"its schema claims {length:,} bytes")
    text = decoder.take(length).tobytes()
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        raise InputError("its schema is not JSON") from None
    for version in VERSIONS:
        if document == schema_of(version).document:
            return schema_of(version)
    raise exams.UnsupportedError(
        f"its schema is unknown. Those of PETSIRD {VERSIONS[-1]} to {VERSIONS[0]} are read, so "
        "convert it to one of them, or update learned-motion"
    )
