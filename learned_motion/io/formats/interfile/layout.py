"""The geometry of an Interfile sinogram, and the order in which its file holds the bins."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from learned_motion.acquisitions.cylindrical.geometry import CylindricalGeometry, Scanner, Segment
from learned_motion.core.errors import warn
from learned_motion.io.formats.interfile import timing
from learned_motion.io.formats.interfile.header import ORIGIN_KEY, Header, squeezed
from learned_motion.io.formats.interfile.kept_keys import exam_lines, read_kept_keys
from learned_motion.io.formats.interfile.scanners import read_scanner, scanner_lines
from learned_motion.io.formats.interfile.writing import Lines, position_lines
from learned_motion.io.limits import MAX_BINS, check_shape

LIST_MODE_ADVICE = (
    "these are list-mode data, where a sinogram is needed. Name PETSIRD or Siemens mMR files under "
    "'events:'. Bin others with STIR's lm_to_projdata and 'Store delayeds := 0', without which "
    "it subtracts the delayeds from the prompts."
)

_BIN, _VIEW, _PLANE, _SEGMENT = "tangential coordinate", "view", "axial coordinate", "segment"
_SHAPE_KEY = "Scanner geometry (BlocksOnCylindrical/Cylindrical/Generic)"


@dataclass(frozen=True)
class Layout:
    """`geometry` has its segments by rising ring difference; `stored` has them as the file does.

    `kept` are the further keys that STIR compares, such as the bed position.
    """

    geometry: CylindricalGeometry
    stored: tuple[Segment, ...]
    views_first: bool = True
    kept: Mapping[str, str] = field(default_factory=dict, compare=False)


def read_layout(header: Header) -> Layout:
    """Read a sinogram's header, without touching its data file."""
    _refuse_other_kinds(header)
    labels = [header.word(f"matrix axis label[{axis}]") for axis in (1, 2, 3, 4)]
    views_first = labels[2] == _VIEW
    if labels != [squeezed(label) for label in _labels(views_first)]:
        raise header.error(
            f"'matrix axis label' [1] to [4] must be {_BIN}, {_PLANE} and {_VIEW} in either "
            f"order, and {_SEGMENT}, as STIR writes them."
        )
    bins = header.count("matrix size[1]")
    views = header.count(f"matrix size[{3 if views_first else 2}]")
    scanner = read_scanner(header)
    stored = _segments(header, f"matrix size[{2 if views_first else 3}]", scanner)
    geometry = CylindricalGeometry(
        scanner,
        tuple(sorted(stored, key=lambda segment: segment.mean_ring_difference)),
        views,
        bins,
        _bin_size(header, scanner),
        header.patient_position() or "HFS",
        header.scanner_origin() or (0.0, 0.0, 0.0),
    )
    geometry = timing.with_timing(header, geometry)
    check_shape(geometry.sinogram_shape(), header.path, MAX_BINS)
    if geometry.bin_size is None and bins > scanner.detectors_per_ring:
        raise header.error(f"a ring of {scanner.detectors_per_ring} cannot give {bins} raw bins.")
    if geometry.bin_size is not None and bins // 2 * geometry.bin_size > scanner.radius:
        raise header.error("the bins reach beyond the ring. Check the bin size, which is in cm.")
    return Layout(geometry, stored, views_first, read_kept_keys(header))


def layout_lines(layout: Layout) -> Lines:
    """Return the header lines of a layout, in the order that STIR's parser needs."""
    geometry = layout.geometry
    kept = {**layout.kept, **timing.scanner_timing(geometry)}
    sizes = {
        _BIN: geometry.bins,
        _VIEW: geometry.views,
        _PLANE: [segment.planes for segment in layout.stored],
        _SEGMENT: len(layout.stored),
    }
    lines: Lines = [
        *position_lines(geometry.patient_position),
        ("applied corrections", ["None" if geometry.bin_size is None else "arc correction"]),
        *timing.axis_lines(geometry),
    ]
    for axis, label in reversed(list(enumerate(_labels(layout.views_first), 1))):
        lines += [(f"matrix axis label [{axis}]", label), (f"!matrix size [{axis}]", sizes[label])]
    lines += [
        ("minimum ring difference per segment", [s.min_ring_difference for s in layout.stored]),
        ("maximum ring difference per segment", [s.max_ring_difference for s in layout.stored]),
        *scanner_lines(geometry.scanner, geometry.bins, kept),
        *exam_lines(layout.kept),
    ]
    if geometry.bin_size is not None:
        lines.append(("effective central bin size (cm)", geometry.bin_size / 10))
    return [*lines, (ORIGIN_KEY, geometry.origin)] if any(geometry.origin) else lines


def _labels(views_first: bool) -> tuple[str, ...]:
    return (_BIN, _PLANE, _VIEW, _SEGMENT) if views_first else (_BIN, _VIEW, _PLANE, _SEGMENT)


def _refuse_other_kinds(header: Header) -> None:
    words = [header.word(key) for key in ("PET data type", "type of data", "data format")]
    if is_list_mode(header):
        raise header.error(LIST_MODE_ADVICE)
    if header.word("imaging modality") in ("nm", "nucmed", "spect") or "tomographic" in words:
        raise header.error("SPECT projections are not supported, only PET sinograms.")
    if header.word(_SHAPE_KEY) not in ("", "cylindrical") or header.text("Name of crystal map"):
        raise header.error(
            f"block and generic scanner geometries ('{header.text(_SHAPE_KEY)}') are not "
            "supported, only Cylindrical."
        )
    if header.mentions("sms-mi"):
        raise header.error(
            "this is a Siemens header. Convert it to STIR's first: stir_math -s OUT.hs IN.s.hdr"
        )
    if header.word("matrix axis label[1]") == "x" or header.number("number of dimensions", 4) < 4:
        raise header.error("this is an image, where a sinogram is needed.")


def is_list_mode(header: Header) -> bool:
    described = header.word("data format") + header.word("type of data")
    return "list" in described or header.mentions("listmode word") or header.mentions("LM event")


def _segments(header: Header, planes_key: str, scanner: Scanner) -> tuple[Segment, ...]:
    keys = [f"{end} ring difference per segment" for end in ("minimum", "maximum")] + [planes_key]
    columns = [header.integers(key) for key in keys]
    count = header.count("matrix size[4]")
    for key, column in zip(keys, columns, strict=True):
        if len(column) != count:
            raise header.error(f"'{key}' lists {len(column)} values for {count} segments.")
    segments = tuple(Segment(*values) for values in zip(*columns, strict=True))
    for segment in segments:
        low, high = segment.min_ring_difference, segment.max_ring_difference
        length = (segment.planes - 1) * segment.plane_step
        if low > high or max(low, -high) >= scanner.rings or not 0 <= length < scanner.rings:
            raise header.error(
                f"{scanner.rings} rings cannot give {segment.planes} planes with ring differences "
                f"{low} to {high}. Check the scanner and the lists of segments."
            )
    if len({segment.mean_ring_difference for segment in segments}) < count:
        raise header.error("two segments have the same ring differences. Check their signs.")
    return segments


def _bin_size(header: Header, scanner: Scanner) -> float | None:
    corrections = header.word("applied corrections")
    if not corrections.strip("{}"):
        warn(
            "A header has no 'applied corrections', so its bins are taken as arc-corrected, as "
            "in STIR. For raw bins, add 'applied corrections := {None}'."
        )
    elif "arccorrect" not in corrections.replace("-", ""):
        return None
    size = header.number("effective central bin size (cm)", 0) * 10
    if size <= 0 and scanner.default_bin_size <= 0:
        raise header.error("arc-corrected bins need 'effective central bin size (cm)'. Add it.")
    return round(size, 9) if size > 0 else scanner.default_bin_size
