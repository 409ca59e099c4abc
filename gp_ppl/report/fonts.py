"""Fonts for names in scripts that Matplotlib's own font lacks, such as Japanese."""

import functools

from matplotlib import font_manager
from matplotlib.text import Text


def cover(text: Text) -> None:
    """Add installed fonts to those of a text, where it needs them and there are any."""
    if not text.get_text().isascii():
        own = font_manager.findfont(text.get_fontproperties())
        lacking = frozenset(map(ord, text.get_text().replace("\n", ""))) - _characters(own)
        text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *_families_with(lacking)])))


@functools.lru_cache(maxsize=16)
def _characters(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):  # The font has gone since Matplotlib listed it, or holds only bitmaps.
        return frozenset()


_found: list[font_manager.FontEntry] = []  # Fonts that served before are tried first, which spares most searches.


@functools.lru_cache(maxsize=256)
def _families_with(lacking: frozenset[int]) -> tuple[str, ...]:
    upright = [
        font for font in font_manager.fontManager.ttflist if font.style == "normal" and "Last Resort" not in font.name
    ]
    families = []
    for font in [*_found, *sorted(upright, key=lambda font: ("Sans" not in font.name, font.weight != 400, font.name))]:
        if lacking and not lacking.isdisjoint(_characters(font.fname)):
            families.append(font.name)
            lacking -= _characters(font.fname)
            _found.extend([font] if font not in _found else [])
    return tuple(families)
