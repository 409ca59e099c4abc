"""A long file gives what the careful reader would, whatever lies far below the sample."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gp_ppl import InputError
from gp_ppl.tables import ReadWarning, bulk, read_table
from gp_ppl.tables.options import Options
from gp_ppl.tables.text import read_text

NAMES = "id,time,site,level"
ROWS = [f"{i},2020-01-{1 + i % 28:02} 06:30:00,{'ab'[i % 2]},{i / 8}" for i in range(400)]
MIDDLE = 200


@pytest.fixture(autouse=True)
def short_samples(monkeypatch):
    monkeypatch.setattr(bulk, "_HEAD_LINES", 20)
    monkeypatch.setattr(bulk, "_BLOCK_BYTES", 3000)


def content_with(row, top=(), foot=()):
    return "\n".join([*top, NAMES, *ROWS[:MIDDLE], row, *ROWS[MIDDLE:], *foot, ""])


def outcome(table):
    try:
        return pd.DataFrame(table.read(table.cells)), (list(table.lines), table.skipped, table.notes)
    except InputError as error:
        return pd.DataFrame(), str(error)


def is_read_in_bulk(content):
    """If it is, the result is checked against the careful reader's."""
    if (table := bulk.read_in_bulk(io.BytesIO(content), Options())) is None:
        return False
    (frame, account), (careful_frame, careful_account) = outcome(table), outcome(read_text(content, Options()))
    pd.testing.assert_frame_equal(frame, careful_frame, check_exact=True)
    assert account == careful_account
    return True


@pytest.mark.parametrize(
    "rewrite",
    [
        str.encode,
        lambda text: text.replace(",", ";").replace(".", ",").encode(),
        lambda text: text.replace("\n", ",\r\n").encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").replace("\ta\t", "\tZürich\t").encode("cp1252"),
        lambda text: text.replace(",a,", ',"a, ""b""",').rstrip().encode(),
    ],
)
def test_regular_files_take_the_quick_way(rewrite):
    assert is_read_in_bulk(rewrite(content_with("7,,NA,", ["# gauge", "Levels", ""], ["Source: us"])))


CELLS = st.sampled_from(
    [
        *["", " ", "NA", "nUll", "None", "***", "oops", "a", " b ", "e\u0301", "# c", '"', '"x\ny"', ' "q"', "level"],
        *["5", "+5", "5.5", "1e3", '"1,234"', "-9999", "inf", "2*", "9" * 20, "3\x00"],
        *["2020-02-30 00:00:00", "2020-01-01", "2020-01-01 10:00Z", "31.01.2020"],
    ]
)


@given(cells=st.dictionaries(st.integers(0, 3), CELLS, min_size=1, max_size=2))
def test_odd_cells_far_down(cells):
    row = ",".join(cells.get(position, cell) for position, cell in enumerate(ROWS[9].split(",")))
    is_irregular = any(cell in ("# c", '"', '"x\ny"', ' "q"', "3\x00", "level") for cell in cells.values())
    assert is_read_in_bulk(content_with(row).encode()) or is_irregular


@pytest.mark.parametrize("row", ["", ",,,", NAMES, "# a,b,c,d", "1,2", f"{ROWS[0]},5", '1,,"a,2'])
def test_odd_rows_far_down_go_to_the_careful_reader(row):
    assert not is_read_in_bulk(content_with(row).encode())


def test_a_stray_cell_is_reported_with_its_line():
    with pytest.warns(ReadWarning, match=f"line {MIDDLE + 2}, '<0.1'"):
        frame = read_table(io.BytesIO(content_with("1,,a,<0.1").encode()))
    assert frame["level"].tolist()[MIDDLE - 1 : MIDDLE + 2] == ["24.875", "<0.1", "25.0"]


@pytest.mark.parametrize("rows", [3, len(ROWS)])
@pytest.mark.parametrize("block_bytes", [3000, 10**6])
def test_the_frame_can_be_written_to(rows, block_bytes, monkeypatch):
    monkeypatch.setattr(bulk, "_BLOCK_BYTES", block_bytes)
    frame = read_table(io.BytesIO("\n".join([NAMES, *ROWS[:rows]]).encode()))
    frame.iloc[0] = frame.iloc[1]
    np.testing.assert_array_equal(frame.iloc[0], frame.iloc[1])
