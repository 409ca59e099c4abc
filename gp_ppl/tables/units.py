"""Recognising units, in a row below the names or typed beside numbers."""

import re

_SYMBOL = (
    r"[nµμumcdhkMG]?(?:m|g|s|[lL]|Pa|Wh?|V|A|J|N|Hz|mol|bar|t|B)|°\s?[CFKNEW]?|(?i:deg(?:rees?)?[ _]?[CFK]?)"
    r"|[CFK%‰$€£¥℃]|pp[mbt]v?|h|hr|min|sec|d|yr|ft|in|mi|lbs?|oz|mph|kn|ha|rad|dB|psi|rpm|USD|EUR|GBP|CHF|JPY"
)
_POWER = r"(?:\^?-?[1-3]|⁻?[¹²³])?"
_UNIT = rf"(?:1/)?(?:{_SYMBOL}){_POWER}(?:[/·* ](?:{_SYMBOL}){_POWER}){{0,3}}"
_WORD = (
    r"(?:second|minute|hour|day|week|month|year|metre|meter|count|unit|number|dollar|euro|tonne)s?"
    r"|percent|celsius|kelvin|fahrenheit|text|date|utc|[ymdhs]{2,4}(?:[-/.: T][ymdhs]{2,4})+"
    r"|volts?|avg|smp|tot|ts|rn|mo|dy|degt"  # as loggers and buoys write them
)
_UNIT_CELL = re.compile(rf"\[.*\]|\(.*\)|{_UNIT}|(?i:{_WORD})")
_FORMAT = re.compile(r"\d+[sdnSDN]|%[-\d.]*[sdfegi]|[AI]\d+|[FED]\d+\.\d+")
_WITH_UNIT = re.compile(rf"([$€£¥])\s?[-−\d.].*|[-+−\d.,'\s]*\d(\s(?:{_UNIT})|(?![A-Z]$)(?:{_UNIT}))")


def are_formats(cells: list[str]) -> bool:
    """Whether a row gives the width and type of each column, as in "5s 15s 10d" or "I4 F8.2"."""
    return len(cells) > 1 and all(map(_FORMAT.fullmatch, cells))


def is_unit(cell: str) -> bool:
    return _UNIT_CELL.fullmatch(cell) is not None


def attached_unit(cell: str) -> str:
    """The currency sign before a number or the unit after it, if any. Codes such as 12A have none."""
    match = _WITH_UNIT.fullmatch(cell) if re.search(r"[^-+\d.,]", cell) else None  # The pattern is slow to fail.
    return (match[1] or match[2]).strip() if match else ""
