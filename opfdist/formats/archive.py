"""Guards for zip archives, such as workbooks and CGMES models: their unpacked size, and XML that expands."""

import zipfile
from collections.abc import Iterable
from contextlib import suppress
from typing import IO
from xml.parsers import expat

from opfdist.errors import InputError

MAX_UNPACKED_BYTES = 512 * 2**20


def require_size(parts: Iterable[zipfile.ZipInfo], source: str, limit: int | None = None) -> None:
    """Refuse parts that unpack to more than the limit. zipfile yields no more of a part than its stated size."""
    parts, limit = list(parts), limit or MAX_UNPACKED_BYTES
    if sum(part.file_size for part in parts) > limit:
        raise InputError(f"{source}: the archive unpacks to more than the limit of {limit // 2**20} MiB.")
    for part in parts:
        if part.flag_bits & 1:
            raise InputError(f"{source}: {part.filename} is protected by a password.")
        if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # the others unpack without a bound
            raise InputError(f"{source}: {part.filename} is packed by an unusual method. Pack it as a plain zip.")


def refuse_entities(stream: IO[bytes], name: str, source: str) -> None:
    """Refuse XML that opens with a DOCTYPE, whose entities could expand without limit or name other files."""
    seen: list[bool] = []
    parser = expat.ParserCreate()
    parser.StartDoctypeDeclHandler = lambda *_: seen.append(True)
    parser.StartElementHandler = lambda *_: seen.append(False)
    with suppress(expat.ExpatError):  # an image, or damage that the reader reports
        while not seen and (chunk := stream.read(4096)):
            parser.Parse(chunk)
    if seen and seen[0]:
        raise InputError(f"{source}: {name} declares XML entities, which no such file needs.")
