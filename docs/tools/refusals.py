"""Writes the table of what cannot go together into docs/limits.md. Run it after changing `REFUSALS`."""

import re
from pathlib import Path

from gp_ppl.refusals import REFUSALS

PAGE = Path(__file__).parents[1] / "limits.md"
_HEAD = "| This | Does not go with | What to do |\n|---|---|---|\n"


def page():
    """The page's text, with its table up to date."""
    rows = [
        f"| {_cell(each.first.value, True)} | {_cell(each.second.value, True)} | {_cell(each.remedy[:-1])} |\n"
        for each in REFUSALS
    ]
    return re.sub(re.escape(_HEAD) + r"(\|.*\n)*", lambda _: _HEAD + "".join(rows), PAGE.read_text(encoding="utf-8"))


def _cell(text, is_name=False):
    code = r'\w+="\w+"|"\w+"|\bgp\.\w+|\b\w+_\w+' + r"|^transform|^noise\b" * is_name
    text = re.sub(code, r"`\g<0>`", text)
    return text[0].upper() + text[1:]


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
