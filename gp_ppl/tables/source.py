"""From a path or a stream to the bytes of a table, unpacked."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO

from gp_ppl.errors import InputError, unknown_name
from gp_ppl.tables.limits import MAX_BYTES, MAX_PACKINGS
from gp_ppl.tables.notes import listed

Source = str | os.PathLike[str] | IO[bytes]

ZIP = b"PK\x03\x04"
_COMPRESSIONS: dict[str, tuple[bytes, Callable[[IO[bytes]], io.BufferedIOBase]]] = {
    "gzip": (rb"\x1f\x8b", lambda file: gzip.GzipFile(fileobj=file)),
    "bzip2": (rb"BZh\d1AY&SY", bz2.BZ2File),
    "xz": (rb"\xfd7zXZ", lzma.LZMAFile),
}
_OTHER_FORMATS = {
    rb"%PDF-": "a PDF document. Save the table as CSV",
    rb"\x89HDF|CDF[\x01\x02]": "in HDF5 or netCDF format. Save the table as CSV or Parquet",
    rb"(?s).{257}ustar[\x00 ]|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "a tar, 7z, rar or zstd archive. Unpack it first",
    rb"(?s)PK.{28}mimetypeapplication/vnd.oasis": "an OpenDocument file. Save the table as xlsx or CSV",
}
_SIGNATURE_BYTES = 300  # a tar archive is marked at byte 257
_PIECE_BYTES = 2**22  # streams are read in pieces, so that an endless one stops at the limit
_SYSTEM_FILE = re.compile(r"(^|/)(\.[^./]|__MACOSX)")
_DOCUMENTATION = re.compile(r"read_?me|metadat|licen[cs]e|.*\.(pdf|html?|docx?|md)$", re.IGNORECASE)
_DAMAGED = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@contextmanager
def opened(source: Source, member: str | None, notes: list[str]) -> Iterator[IO[bytes]]:
    """The table's bytes as a file that can be read more than once. `member` is its name in a zip archive."""
    try:
        with _open(source) as file:
            yield _unpacked(file, member, notes)
    except OSError as error:
        raise InputError(f"Cannot read the file: {error.strerror or error}.") from error


def signature(file: IO[bytes]) -> bytes:
    """The first bytes, which tell the format."""
    file.seek(0)
    start = file.read(_SIGNATURE_BYTES)
    file.seek(0)
    return start


def refuse_oversize(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"The file is over the limit of {MAX_BYTES / 1e9:g} GB, as it is or once unpacked. "
            "Read the columns you need with pandas."
        )


def _open(source: Source) -> IO[bytes]:
    if not isinstance(source, str | os.PathLike):
        return _in_memory(source)
    if "\0" in str(source):
        raise InputError("No file's name has a NUL character. Check the path.")
    path = Path(os.path.expanduser(source))  # noqa: PTH111 (Path's version can raise)
    if path.is_dir():
        raise InputError("This is a directory. Give the path of a file in it.")
    if not path.exists():
        raise InputError("No such file. Check the path.")
    if not path.is_file():
        raise InputError("Not a regular file. To read a pipe, pass it open (or give - for standard input).")
    refuse_oversize(path.stat().st_size)
    return path.open("rb")


def _in_memory(stream: IO[bytes] | io.BufferedIOBase) -> IO[bytes]:
    copy = io.BytesIO()
    while piece := stream.read(_PIECE_BYTES):
        refuse_oversize(copy.tell() + len(piece))
        copy.write(piece)
    return copy


def _unpacked(file: IO[bytes], member: str | None, notes: list[str]) -> IO[bytes]:
    if member is not None and not signature(file).startswith(ZIP):
        raise InputError("The file is not a zip archive. Leave out member= (--member).")
    for _ in range(MAX_PACKINGS + 1):
        if not (start := signature(file)):
            raise InputError("The file is empty.")
        for pattern, description in _OTHER_FORMATS.items():
            if re.match(pattern, start):
                raise InputError(f"The file is {description}.")
        packing = next((name for name, (mark, _) in _COMPRESSIONS.items() if re.match(mark, start)), "zip")
        try:
            if packing in _COMPRESSIONS:
                file = _in_memory(_COMPRESSIONS[packing][1](file))
            elif start.startswith(ZIP) and "[Content_Types].xml" not in (archive := zipfile.ZipFile(file)).namelist():
                file = _in_memory(archive.open(_choose_member(archive, member, notes)))
            else:
                return file
        except InputError:
            raise
        except _DAMAGED as error:
            raise InputError(
                f"The {packing} file is damaged, incomplete or protected by a password. Download or unpack it."
            ) from error
    raise InputError("The file is an archive within archives. Unpack it first.")


def _choose_member(archive: zipfile.ZipFile, wanted: str | None, notes: list[str]) -> str:
    names = [name for name in archive.namelist() if not name.endswith("/") and not _SYSTEM_FILE.search(name)]
    if wanted is None:
        choices = [name for name in names if not _DOCUMENTATION.match(PurePosixPath(name).name)] or names
    else:
        choices = [wanted] if wanted in names else [name for name in names if PurePosixPath(name).name == wanted]
    if not choices:
        raise unknown_name("member", wanted, names) if wanted else InputError("The zip archive is empty.")
    if len(choices) > 1:
        raise InputError(
            f"The archive holds the {listed('file', map(repr, choices))}. "
            f"Choose one, as in member={choices[0]!r} (--member={choices[0]!r})."
        )
    if wanted is None and len(names) > 1:
        notes.append(f"Read {choices[0]!r} of the {len(names)} files in the archive; member= (--member) picks another.")
    refuse_oversize(archive.getinfo(choices[0]).file_size)
    return choices[0]
