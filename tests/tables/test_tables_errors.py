"""Ambiguous and broken files get an error that names the cause and the remedy."""

import contextlib
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gp_ppl import InputError
from gp_ppl.tables import find_column, read_table

pytestmark = pytest.mark.filterwarnings("ignore::gp_ppl.tables.ReadWarning")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read_content(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read_content


def test_day_or_month_first(read):
    content = "t,y\n01/02/2024,1\n01/03/2024,2\n"
    with pytest.raises(InputError, match=r"'t'.*01/02/2024.*dayfirst=True \(--dayfirst\).*--monthfirst"):
        read(content)
    assert read(content, dayfirst=True)["t"].dt.month.tolist() == [2, 3]
    assert read(content, dayfirst=False)["t"].dt.day.tolist() == [2, 3]
    assert read(content + "13/03/2024,3\n")["t"].dt.month.tolist() == [2, 3, 3]
    assert read(content, columns="y")["y"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("content", "mark", "other"),
    [("x;y\n1;1.234\n", ".", ","), ("x\ty\n1\t1,234\n", ",", "."), ('x,y\n1,"1,234"\n', ",", ".")],
)
def test_decimal_or_thousands(read, content, mark, other):
    with pytest.raises(InputError, match="--decimal"):
        read(content)
    assert read(content, decimal=mark)["y"][0] == 1.234
    assert read(content, decimal=other)["y"][0] == 1234


def test_other_cells_settle_the_decimal_mark(read):
    assert read("x,y\n1,1.234\n")["y"][0] == 1.234
    assert read("x;y\n1,5;1.234\n")["y"][0] == 1234
    assert read("x;y\n1;1.234\n2;0.5\n")["y"][0] == 1.234


@pytest.mark.parametrize("code", [-99.99, -999, -9999, 9999])
def test_missing_codes(read, code):
    content = f"x,y\n1,3.5\n2,{code}\n3,-4.5\n"
    with pytest.raises(InputError, match=re.escape(f"na_values=[{code}] (--na-values={code})")):
        read(content)
    with pytest.raises(InputError, match="real_values"):
        read(content, na_values=["absent", -1])
    for given_code in (code, [code], [str(code)]):
        np.testing.assert_array_equal(read(content, na_values=given_code)["y"], [3.5, np.nan, -4.5])
    assert read(content, real_values=[code])["y"][1] == code
    assert read(content, na_values=[])["y"][1] == code
    assert read(content, columns=["x"]).shape == (3, 1)


def test_nines_among_their_neighbours_are_data(read):
    assert len(read("x,y\n" + "".join(f"{i},{-i}\n" for i in range(1000)))) == 1000


def test_own_words_for_missing(read):
    np.testing.assert_array_equal(read("x,y\n1,M\n2,3\n", na_values="M")["y"], [np.nan, 3])


def test_a_repeated_name_is_refused_when_it_is_used(read):
    content = "x,y,y\n1,2,3\n"
    frame = read(content)
    assert list(frame) == ["x", "y (column 2)", "y (column 3)"]
    assert frame[find_column(frame, "3")][0] == 3
    with pytest.raises(InputError, match="repeated, in columns 2, 3"):
        find_column(frame, "y")
    with pytest.raises(InputError, match="repeated"):
        read(content, columns=["y"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (" \n,,\n", "empty"),
        ("x,y\n", "no data rows"),
        ("# only a comment\n", "no data rows"),
        (bytes(range(256)) * 20, "binary"),
        (b"PK\x03\x04junk", "damaged"),
        (b"PAR1\x00junk", "damaged"),
        (b"\x1f\x8b\x08", "gzip"),
        ("<!DOCTYPE html>\n<p>Not found</p>", "HTML"),
        ('x,y\n1,"a\n2,b\n3,c\n', "Line 2 has a quote"),
        ("x y z\n1 2 3\n4 6\n7 8 9\n", "Line 3 has 2 cells"),
        ("x,y\n1,2.5\n2,1,234.5\n3,4.5\n", "Line 3 has 3 cells"),
        ("x,y\n5,2,5\n7,3,25\n", "2 names for 3 columns"),
        ("y\n1,5\n2,25\n", "one number or two"),
        ("site,1990,2000\na,1.5,2\nb,2.5,3\n", "header=1"),
        ("0,1\n1.5,2.5\n3.5,4.5\n", "header=1"),
        ("1,oops\n2,3\n4,5\n", "header=1"),
        ("t,y\n13/01/2024,1\n01/14/2024,2\n", "one order"),
        ("t,y\n21/01/08,1\n21/01/09,2\n", "year first"),
        ("t,y\nDec-68,1\nJan-69,2\n", "century"),
        ("t,y\n2024-01-01 10:00Z,1\n2024-01-01 11:00,2\n", "time zone"),
        ("1," * 30_000, "limits"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_bad_content(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("decimal", ";"),
        ("delimiter", "::"),
        ("encoding", "klingon"),
        ("encoding", "ascii"),
        ("header", 0),
        ("header", 9),
        ("sheet", 1),
        ("dayfirst", "yes"),
        ("real_values", "many"),
        ("columns", []),
    ],
)
def test_bad_options(read, option, value):
    with pytest.raises(InputError, match=option):
        read("x,é\n1,2\n", **{option: value})


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("01/01/2024;1\n\n01/02/2024;2\n", "'t', line 5, '01/02/2024' may have the day"),
        ("13/01/2024 10:00;1\n\n01/14/2024 10:00;2\n", "'t', line 5, '01/14/2024' has the month first"),
        ("1;5\n\n2;1.234\n", "'y', line 5, '1.234' may mean 1.234 or 1234"),
        ("2024-01-01 10:00Z;1\n\n2024-01-01 11:00;2\n", "'t', line 5, some times"),
    ],
)
def test_errors_give_the_line_in_the_file(read, rows, message):
    with pytest.raises(InputError, match=message):
        read("# a comment\nt;y\n" + rows)


def test_bad_paths(tmp_path):
    for path, message in [(tmp_path, "directory"), (tmp_path / "absent.csv", "No such file"), (3, "path")]:
        with pytest.raises(InputError, match=message):
            read_table(path)


CELLS = st.sampled_from(
    [
        *[
            "",
            " ",
            "x",
            "y",
            "m",
            "#",
            "# a",
            '"',
            '"a"',
            "NA",
            "-",
            "---",
            "Total",
            "Source:",
            "é",
            "²",
            "٣",
        ],
        *["1", "2", "2.5", "1,234", "1.234", "-999", "1e999", "inf", "(3)", "4 kg", "$5", "１", "9" * 30],
        *["2020-01-31", "1/2/03", "0000-01", "12:30", "2020-01-01 25:00", "May 2020", "2020-01-01T00:00Z"],
    ]
) | st.text(max_size=3)
TABLES = st.builds(
    lambda rows, delimiter: "\n".join(map(delimiter.join, rows)),
    st.lists(st.lists(CELLS, max_size=4), max_size=6),
    st.sampled_from(",;\t "),
)
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "header": st.sampled_from([None, 1, 2]),
        "decimal": st.sampled_from(".,"),
        "delimiter": st.sampled_from([",", "space"]),
        "dayfirst": st.booleans(),
        "na_values": st.just(["x", -999]),
    },
)


@settings(derandomize=True, max_examples=400, deadline=None, database=None)
@given(content=TABLES | st.binary(max_size=60), options=OPTIONS)
def test_any_content_gives_a_frame_or_an_input_error(read, content, options):
    with contextlib.suppress(InputError):
        frame = read(content, **options)
        assert isinstance(frame, pd.DataFrame)
        assert len(frame) > 0
        assert frame.columns.is_unique


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    rows=st.lists(st.tuples(st.integers(), st.floats(allow_nan=False)), min_size=1, max_size=8),
    delimiter=st.sampled_from(",;\t "),
)
def test_written_numbers_come_back_exactly(read, rows, delimiter):
    lines = [f"x{delimiter}y", *(f"{x}{delimiter}{y}" for x, y in rows)]
    frame = read("\n".join(lines), decimal=".", na_values=[])
    np.testing.assert_array_equal(frame.to_numpy(float), np.array(rows, float))


def test_parquet_with_damaged_text(read):
    content = pd.DataFrame({"site": ["Bern"]}).to_parquet(compression=None)
    with pytest.raises(InputError, match="damaged"):
        read(content.replace(b"Bern", b"Be\xffn"))
