"""From a path to bytes, and from bytes to text."""

import codecs
import re
import unicodedata
from pathlib import Path

import charset_normalizer

from gp_ppl.errors import InputError

MAX_BYTES = 10**9

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook. Save it as plain xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"\xfd7zXZ": "compressed with xz. Unpack it first",
    b"%PDF-": "a PDF document. Save the table as CSV",
    b"\x89HDF": "in HDF5 or netCDF format. Save the table as CSV or Parquet",
}
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1255",
    "cp1256",
    "cp932",
    "cp949",
    "gb18030",
    "big5",
]
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_MARKUP = re.compile(r'\s*(<(!doctype|html|\?xml|table)|(\[\s*)?\{\s*"[^"\n]*"\s*:)', re.IGNORECASE)
_SAMPLE = 65_536


def read_bytes(path: Path) -> bytes:
    """The content of a regular, non-empty file."""
    try:
        if path.is_dir():
            raise InputError("This is a directory. Give the path of a file in it.")
        if not path.is_file():
            raise InputError("Not a regular file." if path.exists() else "No such file. Check the path.")
        if path.stat().st_size > MAX_BYTES:
            raise InputError("The file is over the limit of 1 GB. Read the columns you need with pandas.")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the file: {error.strerror}.") from error
    if not content:
        raise InputError("The file is empty.")
    for signature, description in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise InputError(f"The file is {description}.")
    return content


def decode_lines(content: bytes, encoding: str | None) -> list[str]:
    """The lines of a text file, whatever its encoding and line ends."""
    encoding = encoding or _wide_encoding(content)
    try:
        text = content.decode(encoding) if encoding else _decode_unmarked(content)
        text.encode()  # Some codecs let through surrogates, which Arrow refuses.
    except LookupError as error:
        raise InputError(f"Unknown encoding {encoding!r}. Try 'utf-8', 'utf-16' or 'cp1252'.") from error
    except UnicodeError as error:
        raise InputError(
            f"The file is not text in {encoding or 'a known encoding'}. "
            "If it is a table, name its encoding, as in encoding='cp1252' (--encoding=cp1252)."
        ) from error
    _refuse_binary(text[:_SAMPLE])
    if _MARKUP.match(text):
        raise InputError("The file holds HTML, XML or JSON. Save the table as CSV.")
    for padding in "\ufeff\x00\x1a":
        text = text.replace(padding, "")
    text = unicodedata.normalize("NFC", text)
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _refuse_binary(sample: str) -> None:
    # NULs after a value are the padding of fixed-width exports.
    controls = len(_CONTROL.findall(re.sub(r"(?<=\w)\x00+", "", sample)))
    if controls > 0.02 * len(sample):
        raise InputError("The file holds binary data. Tables are read from text, xlsx and Parquet files.")


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[:_SAMPLE:2], content[1:_SAMPLE:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.6 * len(high) and low.count(0) < 0.1 * len(low):
            return encoding
    return None


def _decode_unmarked(content: bytes) -> str:
    try:
        return content.decode()
    except UnicodeDecodeError:
        _refuse_binary(content[:_SAMPLE].decode("latin-1"))
    foreign = b"\n".join([line for line in content.splitlines() if not line.isascii()][:500])[:_SAMPLE]
    as_utf8 = foreign.decode(errors="replace")
    strays = as_utf8.count("\ufffd")
    if sum(not letter.isascii() for letter in as_utf8) >= 2 * strays:
        # UTF-8 into which a few letters were pasted from a Western code page.
        return re.sub(
            "[\udc80-\udcff]",
            lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", errors="replace"),
            content.decode(errors="surrogateescape"),
        )
    return content.decode(_code_page(foreign), errors="replace")


def _code_page(foreign: bytes) -> str:
    matches = charset_normalizer.from_bytes(foreign, cp_isolation=_CODE_PAGES)
    best = matches.best()
    # Detection is unreliable on a few scattered accents, and those are most often Western.
    if not re.search(rb"[\x80-\xff]{4}", foreign) and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", foreign):
        return "cp1252"
    return best.encoding if best else "cp1252"
