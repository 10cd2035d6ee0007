"""Finds what a case consists of, within the size limits. A reader gets only this content, and never a path."""

import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path, PurePosixPath

from opfdist.errors import InputError
from opfdist.formats import archive
from opfdist.formats.text import read_bytes
from opfdist.words import listed

EXTRA = "exchange"  # in pyproject.toml
RAW, UCTE, CGMES = "PSS/E", "UCTE", "CGMES"
CGMES_HINT = " A model needs its EQ and SSH files, usually TP, and the boundary files that they refer to."
FORMATS = {".raw": RAW, ".rawx": RAW, ".uct": UCTE, ".ucte": UCTE, ".xml": CGMES}
SUFFIXES = (*FORMATS, ".zip")


@dataclass(frozen=True)
class Content:
    format: str
    files: dict[str, bytes]  # one for RAW; one for each operator in UCTE; the profiles in CGMES


def is_model_folder(path: Path) -> bool:
    return path.is_dir() and bool(_profiles(path))


def read_content(path: Path) -> Content:
    """Return the content of a file, a zip archive, or a folder of CGMES or UCTE files. Each may be zipped too."""
    if path.suffix.lower() == ".xml" and not path.is_dir():
        raise InputError(f"{path}: a CGMES model has several files. Give their folder, or a .zip of them.")
    unpacker, files = _Unpacker(str(path)), dict[str, bytes]()
    for file in _profiles(path) if path.is_dir() else [path]:
        for name, data in unpacker.files(file.name, read_bytes(file, archive.MAX_UNPACKED_BYTES)):
            if files.setdefault(name, data) != data:
                raise InputError(f"{path}: there are two different files called {name}.")
    cases = {name: data for name, data in files.items() if FORMATS[_suffix(name)] != CGMES}
    if len(cases) > 1 and any(FORMATS[_suffix(name)] != UCTE for name in cases):
        raise InputError(f"{path}: the archive holds several cases: {listed(list(cases))}. Unpack it, and give one.")
    if not files:
        raise InputError(f"{path}: the archive holds no .raw, .uct or CGMES .xml file.")
    if cases:
        return Content(FORMATS[_suffix(next(iter(cases)))], cases)
    for name, data in files.items():
        archive.refuse_entities(BytesIO(data), name, str(path))
    return Content(CGMES, files)


class _Unpacker:
    """All that a case unpacks to shares one limit."""

    def __init__(self, source: str) -> None:
        self._source, self._parts = source, list[zipfile.ZipInfo]()

    def files(self, name: str, data: bytes, depth: int = 0) -> Iterator[tuple[str, bytes]]:
        if _suffix(name) != ".zip":
            if not depth:  # one that was never packed counts too
                self._parts.append(plain := zipfile.ZipInfo(name))
                plain.file_size = len(data)
                archive.require_size(self._parts, self._source)
            yield name, data
        elif depth > 1:
            raise InputError(f"{self._source}: {name} is an archive within an archive within another. Unpack it.")
        else:
            for inner, content in self._unpacked(name, data):
                yield from self.files(inner, content, depth + 1)

    def _unpacked(self, name: str, data: bytes) -> list[tuple[str, bytes]]:
        try:
            with zipfile.ZipFile(BytesIO(data)) as packed:
                self._parts += packed.infolist()
                archive.require_size(self._parts, self._source)
                named = ((PurePosixPath(part.filename.replace("\\", "/")).name, part) for part in packed.infolist())
                return [
                    (part_name, packed.open(part).read(part.file_size))
                    for part_name, part in named
                    if _is_data(part_name)
                ]
        except InputError:
            raise
        except Exception as error:  # a damaged file raises many kinds, from zipfile and zlib
            which = "this" if self._source.endswith(name) else name
            raise InputError(f"{self._source}: {which} is not a readable zip archive ({error}).") from None


def _profiles(folder: Path) -> list[Path]:
    try:
        files = sorted(path for path in folder.iterdir() if _is_data(path.name))
    except OSError as error:
        raise InputError(f"{folder}: the folder cannot be read ({error.strerror}).") from None
    profiles = [path for path in files if _suffix(path.name) in (".xml", ".zip")]
    ucte = [path for path in files if FORMATS.get(_suffix(path.name)) == UCTE]
    return profiles if any(_suffix(path.name) == ".xml" for path in profiles) else sorted(profiles + ucte)


def _is_data(name: str) -> bool:
    """macOS adds a ._NAME for each file that it packs."""
    return _suffix(name) in SUFFIXES and not name.startswith("._")


def _suffix(name: str) -> str:
    return PurePosixPath(name).suffix.lower()
