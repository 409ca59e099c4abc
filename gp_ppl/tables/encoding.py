"""From bytes to lines of text."""

import codecs
import re
import unicodedata

from gp_ppl.errors import InputError

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = "cp1252"
# Those that spreadsheets save in. Rarer ones would win too often on a few words.
_LATIN_PAGES = [_WESTERN, "cp1250", "cp1254"]
_OTHER_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "cp949", "gb18030", "big5"]
_MORE_THAN_ACCENTS = re.compile(
    rb"[\x80-\x9f\xa1-\xff]{3}"  # three foreign bytes in a row
    rb"|(?<![A-Za-z])(?!\xb5[\xb2\xb3])[\x82-\x9f\xb1-\xff][\xa1-\xff](?![A-Za-z])"  # two that make a word, but for µ²
    rb"|[\x81\x8d\x8f\x90\x9d]"  # one that the Western page lacks
    rb"|[a-z]{2}[\xb3\xb9\xbe\xbf][a-z]"  # one that it would read as a sign inside a word
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_MARKUP = re.compile(r'\s*(<(!doctype|html|\?xml|table)|(\[\s*)?\{\s*"[^"\n]*"\s*:)', re.IGNORECASE)
_SAMPLE = 65_536  # bytes: ample to tell an encoding


def decode_lines(content: bytes, encoding: str | None, notes: list[str]) -> tuple[list[str], str]:
    """The lines of a text file, whatever its line ends, and its encoding."""
    encoding = encoding or _wide_encoding(content)
    try:
        text, encoding = (content.decode(encoding), encoding) if encoding else _decode_unmarked(content, notes)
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
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n"), encoding


def _refuse_binary(sample: str) -> None:
    # NULs after a value are the padding of fixed-width exports.
    controls = len(_CONTROL.findall(re.sub(r"(?<=\w)\x00+", "", sample) if "\x00" in sample else sample))
    if controls > 0.02 * len(sample):
        raise InputError("The file holds binary data. Tables are read from text, Excel, Parquet and Stata files.")


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    even = content[:_SAMPLE:2]
    odd = content[1:_SAMPLE:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.6 * len(high) and low.count(0) < 0.1 * len(low):
            return encoding
    return None


def _decode_unmarked(content: bytes, notes: list[str]) -> tuple[str, str]:
    try:
        text = content.decode()
        if not _is_chinese_by_chance(text):
            return text, "utf-8"
        notes.append("The encoding was taken to be gb18030, though utf-8 fits too. Pass encoding= (--encoding).")
        return content.decode("gb18030"), "gb18030"
    except UnicodeDecodeError:
        _refuse_binary(content[:_SAMPLE].decode("latin-1"))
    foreign = b"\n".join([line for line in content.splitlines() if not line.isascii()][:500])[:_SAMPLE]
    as_utf8 = foreign.decode(errors="replace")
    pages = _code_pages(foreign)
    # A few Chinese characters can pass for UTF-8 by chance, but then they give no Western letters.
    in_utf8 = re.findall("[^\x00-\x7f\ufffd]" if pages[0] in _LATIN_PAGES else "[\xa0-\xff]", as_utf8)
    if len(in_utf8) >= as_utf8.count("\ufffd") or _is_mostly_utf8(as_utf8):
        notes.append(f"The file is in UTF-8 but for a few bytes, which were read as {_WESTERN}.")
        return re.sub("[\udc80-\udcff]", _western_letter, content.decode(errors="surrogateescape")), "utf-8"
    word = max(re.findall(rb"[A-Za-z]*[\x80-\xff][\x40-\xff]*", foreign), key=len)
    readings = {word.decode(page, errors="replace")[:20]: page for page in reversed(pages)}
    shown = "; ".join(f"{page} gives {text!r}" for text, page in reversed(readings.items()) if page != pages[0])
    notes.append(
        f"The encoding was taken to be {pages[0]}, which gives {word.decode(pages[0], errors='replace')[:20]!r}"
        f"{'; ' * bool(shown)}{shown}. Pass encoding= (--encoding) to settle it."
    )
    return content.decode(pages[0], errors="replace"), pages[0]


def _is_chinese_by_chance(text: str) -> bool:
    """A short word in GBK can be valid UTF-8, which then mixes alphabets: 水位 gives ˮλ."""
    if text.isascii() or len(text) > _SAMPLE or re.search("[^\x00-\u07ff]|[A-Za-z][^\x00-\x7f]", text):
        return False
    words = re.findall("[\u0100-\u07ff]{2,}", text)
    mixes_alphabets = any(len({unicodedata.name(letter, "?").split()[0] for letter in word}) > 1 for word in words)
    return mixes_alphabets and "\ufffd" not in text.encode().decode("gb2312", errors="replace")


def _is_mostly_utf8(text: str) -> bool:
    return len(re.findall("[^\x00-\x7f]", text)) > 4 * text.count("\ufffd")


def _western_letter(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode(_WESTERN, errors="replace")


def _code_pages(foreign: bytes) -> list[str]:
    """The likeliest code page, and its nearest rival."""
    import chardet  # Slow to load, and rarely needed.

    only_accents = not _MORE_THAN_ACCENTS.search(foreign)
    pages = _LATIN_PAGES if only_accents else _LATIN_PAGES + _OTHER_PAGES
    guesses = chardet.detect_all(foreign, ignore_threshold=True, include_encodings=pages)
    ranked = [codecs.lookup(guess["encoding"]).name for guess in guesses if guess["encoding"]]
    # Detection is unreliable on a few scattered accents, and those are most often Western.
    return list(dict.fromkeys([_WESTERN] * only_accents + ranked + [_WESTERN]))[:2]
