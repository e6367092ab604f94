"""MetaImage files (`.mha`, `.mhd`), in which elastix writes its images and fields by default.

ITK reads them, but takes surplus bytes and a broken compressed stream without an error, so the
length of the data is checked here first.
"""

import math
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch

from learned_motion.core.errors import InputError
from learned_motion.core.image import Image
from learned_motion.io.formats.image_file import ImageFile
from learned_motion.io.limits import check_shape
from learned_motion.io.orientation import grid_from_affine
from learned_motion.io.paths import about, locate, reading, require

METAIMAGE_SUFFIXES = (".mha", ".mhd")

_MOST_HEADER_BYTES = 2**20
_LAST_LINE = re.compile(rb"ElementDataFile[ \t]*=[ \t]*([^\r\n]*?)[ \t\r]*(\n|$)")


def load_metaimage(path: Path, vectors: bool = False) -> ImageFile:
    """Return an image or series, or a field's LPS components [z,] y, x."""
    import SimpleITK

    with _opened(path) as (reader, header, data, start):
        size, channels = reader.GetSize(), reader.GetNumberOfComponents()
        ndim = min(len(size), 3)
        if channels != (len(size) if vectors else 1) or (vectors and len(size) > 3):
            needed = "a 2D or 3D displacement field" if vectors else "an image"
            raise InputError(
                f"{path} has {channels} value(s) at each of {list(size)} voxels: not {needed}."
            )
        check_shape((*size[::-1], channels), path)
        one_voxel = SimpleITK.Image([1, 1], reader.GetPixelID())
        needed_bytes = math.prod(size) * channels * one_voxel.GetSizeOfPixelComponent()
        _check_length(header, data, start, needed_bytes)
        with np.errstate(over="ignore"):
            values = SimpleITK.GetArrayFromImage(reader.Execute()).astype(np.float32, copy=False)
        axes = np.reshape(reader.GetDirection(), (len(size), -1)) * reader.GetSpacing()
        affine = np.eye(ndim + 1)
        affine[:-1, :-1], affine[:-1, -1] = axes[:ndim, :ndim], reader.GetOrigin()[:ndim]
    with about(path):
        grid = grid_from_affine(size[:ndim][::-1], affine)
    frames = torch.from_numpy(values)
    if vectors:
        frames = frames.movedim(-1, 0).flip(0).contiguous()
    elif size[3:] == (1,):
        frames = frames[0]
    kind = "ITK" if vectors else "MetaImage"
    return ImageFile(Image(frames, grid), kind, tuple(dict.fromkeys((path, data))))


def holds_vectors(path: Path) -> bool:
    with _opened(path) as (reader, *_):
        return bool(reader.GetNumberOfComponents() > 1)


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, bytes, Path, int]]:
    """Yield ITK's reader, the header's text, the data file and the header's length in that."""
    import SimpleITK

    with reading(require(path), "MetaImage"), TemporaryDirectory() as folder:
        with path.open("rb") as file:
            header = file.read(_MOST_HEADER_BYTES)
        last = _LAST_LINE.search(header)
        if last is None or not re.search(rb"NDims\s*=\s*[234]\s", header[: last.start()]):
            raise InputError(
                f"{path} is not a MetaImage: it needs an NDims of 2 to 4, and an ElementDataFile."
            )
        header, name = header[: last.start()], last[1].decode(errors="replace")
        if name.upper().startswith("LIST") or re.search(r"%[0-9]*d", name):
            raise InputError(f"{path} lists a file for each slice. Save it as one .mha file.")
        data, start, named = path, last.end(), path
        if name.upper() != "LOCAL":
            # ITK would not find a data file whose name was typed on another system.
            data, start, named = require(locate(name, path.parent)), 0, Path(folder) / "image.mhd"
            named.write_bytes(header + b"ElementDataFile = " + bytes(data.absolute()) + b"\n")
        reader = SimpleITK.ImageFileReader()
        reader.SetImageIO("MetaImageIO")
        reader.SetFileName(str(named))
        try:
            reader.ReadImageInformation()
            yield reader, header, data, start
        except RuntimeError as error:  # Its last lines hold the reason.
            raise ValueError(re.split(r"ERROR: (?:\w+\(\w+\): )?", str(error))[-1]) from None


def _check_length(header: bytes, data: Path, start: int, needed: int) -> None:
    stated = re.search(rb"(?m)^\s*HeaderSize\s*=\s*(-?[0-9]+)", header)
    skipped = int(stated[1]) if stated else 0
    found = data.stat().st_size - start - max(skipped, 0)
    if re.search(rb"CompressedData\s*=\s*[Tt1]", header):
        stream = zlib.decompressobj(zlib.MAX_WBITS | 32)  # Either zlib's header or gzip's.
        found = len(stream.decompress(data.read_bytes()[start + max(skipped, 0) :], needed + 1))
        found = found if stream.eof else -1
    elif skipped < 0:  # The data are the file's last bytes.
        found = min(found, needed)
    if found != needed:
        raise InputError(f"{data} does not hold the {needed:,} bytes that its header describes.")
