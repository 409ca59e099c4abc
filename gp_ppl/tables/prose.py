"""Telling a sentence from a row of names."""

import re

_SENTENCE_WORDS = {"the", "is", "are", "was", "were", "this", "these", "has", "have", "been"}
# These also turn up inside names, as in "day of year".
_LINKING_WORDS = {"of", "and", "with", "in", "at", "on", "by", "for", "from", "to", "per", "since"}
_PAIRS_OF_NAMES = [{"from", "to"}, {"in", "out"}, {"on", "off"}]


def is_prose(line: str, has_word_for_each_column: bool) -> bool:
    """Whether a line is a sentence or a title. Names that are single words never need linking."""
    text = _without_mark(line)
    first, *rest = text.split() or [""]
    is_aligned = len(re.findall(r"[^\s.](?:\s{2,}|\t)", text)) > len(rest) / 4
    if len(rest) < 2 or is_aligned or "_" in text:
        return False
    if _SENTENCE_WORDS.intersection([first.lower(), *rest]):
        return True
    links = _LINKING_WORDS.intersection(rest[:-1])
    for pair in _PAIRS_OF_NAMES:
        links -= pair if pair <= {first.lower(), *rest} else set()
    if len(links) == 1 and text == line and first.islower():
        return False  # Titles begin with a capital, though comments may not.
    ends_sentence = first.istitle() and re.fullmatch(r"[a-z]{5,}[.:]", rest[-1]) is not None
    return bool(links) + ends_sentence + has_word_for_each_column >= 2


def is_sentence_case(line: str) -> bool:
    """Whether a line is like "Monthly mean temperature"."""
    return re.fullmatch(r"[A-Z][a-z]+( [a-z]{3,}){2,}", _without_mark(line)) is not None


def _without_mark(line: str) -> str:
    return line.lstrip("#/% \t")
