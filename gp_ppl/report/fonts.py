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


@functools.lru_cache(maxsize=256)
def _families_with(lacking: frozenset[int]) -> tuple[str, ...]:
    """Return the first font that has all these letters, or else every one that adds some."""
    families: list[str] = []
    missing = lacking
    # Matplotlib's font of last resort claims every letter, and draws a box for it.
    fonts = (
        font for font in font_manager.fontManager.ttflist if font.style == "normal" and "Last Resort" not in font.name
    )
    for font in sorted(fonts, key=_preference) if lacking else []:
        own = _characters(font.fname)
        if lacking <= own:
            return (font.name,)
        if not missing.isdisjoint(own):
            families.append(font.name)
            missing -= own
    return tuple(families)


def _preference(font: font_manager.FontEntry) -> tuple[bool, ...]:
    """Put likely fonts first, since opening each takes time."""
    is_east_asian = any(word in font.name for word in ("CJK", "Gothic", "Hiragino", "Meiryo", "Hei"))
    return not is_east_asian, "Sans" not in font.name, font.weight != 400
