"""Finding the files that users name, and reporting those that cannot be read."""

import gzip
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from difflib import get_close_matches
from pathlib import Path

from learned_motion.core.errors import InputError

PathLike = str | os.PathLike[str]

_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp932", "gbk", "cp949", "cp850", "mac_roman")
_PART = re.compile(r"(.*\.(?:npz|mat|h5|hdf5|hdf|hs)):(.+)", re.IGNORECASE)


def split_part(path: PathLike) -> tuple[Path, str | None]:
    """Split `file.npz:name` into the file and the name of one array or frame in it."""
    match = _PART.fullmatch(str(path))
    if match is None or os.path.lexists(path):
        return Path(path), None
    return Path(match[1]), match[2]


def suffix_of(path: PathLike) -> str:
    """Return the lower-case suffix that tells a file's format.

    >>> suffix_of("CT.NII.GZ"), suffix_of("all.npz:gate0")
    ('.nii.gz', '.npz')
    """
    file = split_part(path)[0]
    return ".nii.gz" if file.name.lower().endswith(".nii.gz") else file.suffix.lower()


def locate(name: str, folder: Path) -> Path:
    """Resolve a name that was typed into a file in `folder`, perhaps on another system.

    A name that does not exist as it stands is tried with backslashes as separators, and then
    without regard to case or to how accents are encoded, as Windows and macOS would. Text does
    not say what its code page is, so the usual ones are tried until one finds a file.
    """
    typed, part = split_part(name)
    paths = [_find(each, folder) for each in (str(typed), *_in_code_pages(str(typed)))]
    path = next(filter(os.path.lexists, paths), paths[:2][-1])
    return Path(f"{path}:{part}") if part else path


def _find(name: str, folder: Path) -> Path:
    if os.path.lexists(folder / name):
        return folder / name
    return _respelt(folder / os.path.expanduser(name.replace("\\", "/")))  # noqa: PTH111


def _in_code_pages(name: str) -> Iterator[str]:
    for code_page in _CODE_PAGES if re.search("[\udc80-\udcff]", name) else ():
        with suppress(UnicodeError):
            yield name.encode(errors="surrogateescape").decode(code_page)


def _respelt(path: Path) -> Path:
    found = Path()
    for part in path.parts:
        names = [] if os.path.lexists(found / part) else _names_in(found)
        matches = [name for name in names if _folded(name) == _folded(part)]
        found /= matches[0] if len(matches) == 1 else part
    return found


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def _names_in(folder: Path) -> list[str]:
    with suppress(OSError, ValueError):
        return [entry.name for entry in folder.iterdir()]
    return []


def require(path: Path, folder_allowed: bool = False) -> Path:
    """Return `path` if it is an ordinary file, or else say what is wrong with it."""
    with suppress(OSError, ValueError):
        if path.is_file() or (folder_allowed and path.is_dir()):
            return path
    if os.path.exists(path):  # noqa: PTH110 (Path.exists raises for a name that is too long)
        kind = "a folder" if path.is_dir() else "a device or pipe"
        raise InputError(f"{path} is {kind}; name a file instead.")
    close = get_close_matches(path.name, _names_in(path.parent), n=1, cutoff=0.8)
    advice = f"Did you mean '{close[0]}'?" if close else "Check its name and folder."
    raise InputError(f"{path} does not exist. {advice}")


def first_bytes(path: Path, count: int, unpack: bool = False) -> bytes:
    """Return the start of a file, by which its format is told, or nothing if it has none."""
    with suppress(Exception):  # Whatever keeps it from being read is reported by its reader.
        if path.is_file():
            with (gzip.open if unpack else open)(path, "rb") as file:
                return bytes(file.read(count))
    return b""


def natural_order(path: PathLike) -> list[str | int]:
    """Return a sort key that reads digits as numbers.

    >>> sorted(["g10.hs", "g2.hs"], key=natural_order)
    ['g2.hs', 'g10.hs']
    """
    pieces = re.split(r"([0-9]+)", str(path).casefold())
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[None]:
    """Turn whatever a library raises about a damaged file into a message that names it."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split()).rstrip(".")[:300] or type(error).__name__
        raise InputError(
            f"{path} cannot be read as {kind} ({reason}). Copy or export it again."
        ) from error


@contextmanager
def about(subject: PathLike) -> Iterator[None]:
    """Put the file or key that they concern before the messages raised in the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from error.__cause__
