"""Files as people save them read as the clean file does."""

import datetime
import decimal
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

from gp_ppl import InputError
from gp_ppl.tables import find_column, read_table

NAMES = "day,site,level\n"
ROWS = "2021-01-08,Zürich,1234.5\n2021-01-13,Genève,-2.25\n2021-02-18,Bern,3.125\n"
CLEAN = NAMES + ROWS
EXPECTED = {
    "day": [pd.Timestamp(day) for day in ("2021-01-08", "2021-01-13", "2021-02-18")],
    "site": ["Zürich", "Genève", "Bern"],
    "level": [1234.5, -2.25, 3.125],
}
XY = {"x": [1, 2, 3], "y": [1.5, 2.5, 4.0]}


pytestmark = pytest.mark.filterwarnings("ignore::gp_ppl.tables.ReadWarning")


def read(content, **options):
    return read_table(io.BytesIO(content if isinstance(content, bytes) else content.encode()), **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(encoding, line_end):
    assert read(CLEAN.replace("\n", line_end).encode(encoding)).to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    ("name", "encoding"), [("Средняя температура воздуха", "cp1251"), ("東京のへいきん気温データ", "cp932")]
)
def test_other_code_pages(name, encoding):
    assert list(read(f"x,{name}\n1,2\n".encode(encoding))) == ["x", name]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " | "),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
        CLEAN.replace("1234.5", '"1,234.5"'),
        CLEAN.replace("Bern", '"Bern" '),
        CLEAN.replace("\n", ",\n\n"),
        "sep=:\n" + CLEAN.replace(",", ":"),
        "Lake levels\n\n" + CLEAN,
        "Lake levels,,\n2021,,\n" + CLEAN,
        "Lake levels, by site\nRows,3\nExported,2021-03-01\n" + CLEAN,
        '# gauge,"new\n' + CLEAN.replace("\n2021-01-13", "\n# moved, 2, 3\n2021-01-13"),
        '"See "Lakes, rivers", page 2"\n' + CLEAN,
        "When,Where,\n" + CLEAN,
        "Gauge,Gauge,Water\n" + CLEAN,
        NAMES + ",,m\n" + ROWS,
        NAMES + "[date],[name],[furlong]\n" + ROWS,
        NAMES + "---,---,---\n" + ROWS,
        " day , site,level \n" + ROWS,
        "# " + CLEAN,
        CLEAN + "Total,,1235.375\n,,\n\nSource: the lake office\n",
        CLEAN.replace("\n2021-01-13", "\n" + NAMES + "2021-01-13"),
    ],
)
def test_dialects_titles_units_and_footers(content):
    assert read(content).to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    "content",
    [
        "My data\nx y\n1 1.5\n2 2.5\n3 4\n",
        "# x y\n1 1.5\n2 2.5\n3 4\n",
        "x y\n1\t1.5\n2  2.5\n3\t\t4\n",
        "x y\n1 1,5\n2 2,5\n3 4,0\nWritten on 3 May 2020\n",
        "Depths, north\nx,y\n1,1.5\n2,2.5\n3,4\n",
        "Station,North\nOwner,Town\n\nx,y\n1,1.5\n2,2.5\n3,4\n",
        "x,y\ns,m\n1,1.5\n2,2.5\n3,4\n",
        "x;y;flag\nKind;plain;\nDecimals;1;\nUnit;none known;\n1;1,5;new\n2;2,5;\n3;4;\n",
        '"x" "y"\n"1" 1 1.5\n"2" 2 2.5\n"3" 3 4\n',
        '"x","y"\n"a",1,1.5\n"b",2,2.5\n"c",3,4\n',
        "   x    y\n0  1  1.5\n1  2  2.5\n2  3  4.0\n",
        ",x,y\n0,1,1.5\n1,2,2.5\n2,3,4\n",
    ],
)
def test_narrow_tables(content):
    assert read(content)[["x", "y"]].to_dict("list") == XY


@pytest.mark.parametrize("content", ["1,1.5\n2,2.5\n3,4\n", "Some depths here\n1 1.5\n2 2.5\n3 4\n"])
def test_columns_without_names_go_by_position(content):
    assert read(content).to_dict("list") == {"1": XY["x"], "2": XY["y"]}


def test_a_comma_after_a_time_ends_the_cell():
    assert read("2020-01-01 10:00:00,1\n2020-01-01 11:00:00,2\n")["2"].tolist() == [1, 2]


def test_a_faulty_last_row_is_not_a_footer():
    assert read("x,y\n1,2\n3,4\nunknown,\n")["x"].tolist() == ["1", "3", "unknown"]


def test_header_option():
    assert list(read("site,1990,2000\na,1.5,2\n", header=1)) == ["site", "1990", "2000"]
    assert read("a,oops\nb,2\n", header=None)["2"].tolist() == ["oops", "2"]
    assert read("x,y\n1,2\n", header=None).to_dict("list") == {"1": [1], "2": [2]}


def test_single_columns():
    assert read("sea level\n1.125\n2.375\n").to_dict("list") == {"sea level": [1.125, 2.375]}
    assert read("y\n1,5\n2,25\n", decimal=",")["y"].tolist() == [1.5, 2.25]
    assert read("day\n3 May 2020\n4 May 2020\n")["day"].dt.day.tolist() == [3, 4]
    assert read("y\n1\n2\noops\n")["y"].tolist() == ["1", "2", "oops"]


def test_spaces_in_names_and_times_of_a_whitespace_table():
    assert list(read("decimal year   sea level\n2020.5   3\n2021.5   4\n")) == ["decimal year", "sea level"]
    frame = read("time y\n2020-01-01 06:30 1\n2020-01-01 07:30 2\n")
    assert (frame["time"].dt.hour.tolist(), frame["y"].tolist()) == ([6, 7], [1, 2])


@pytest.mark.parametrize("position", range(4))
@pytest.mark.parametrize("stray", ["oops", "<0.1", "#DIV/0!", "12 apples"])
@pytest.mark.parametrize("line", ["{i},{y}", "site {i},{y}", "{y},{i}", "{y},site {i}"])
def test_a_stray_cell_keeps_its_row_and_makes_its_column_text(line, stray, position):
    cells = ["1.5", "2.5", "3.5", "4.5"]
    cells[position] = stray
    names = line.replace("site ", "").format(i="id", y="level")
    frame = read("\n".join([names, *(line.format(i=i, y=y) for i, y in enumerate(cells))]))
    assert frame["level"].tolist() == cells


def test_rows_with_gaps_are_kept():
    frame = read("site,x,y\na,,\nb,NA,2\nc,1,---\nd,3,4\ne,5\nf,,\n")
    assert frame["site"].tolist() == list("abcdef")
    np.testing.assert_array_equal(frame["y"], [np.nan, 2, np.nan, 4, np.nan, np.nan])


def test_line_break_in_a_quoted_cell():
    assert read('x,note\n1,"a, ""b""\nc"\n2,d\n')["note"].tolist() == ['a, "b"\nc', "d"]


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1 234,5", 1234.5),
        ("1\u202f234,5", 1234.5),
        ("1'234.5", 1234.5),
        ("1.234.567", 1234567),
        ("12,34,567.5", 1234567.5),
        ("0,125", 0.125),
        ("−2.5", -2.5),
        ("(2.5)", -2.5),
        ("2.5-", -2.5),
        ("2.5*", 2.5),
        ("１２", 12),
        ("1.5D+02", 150),
        ("2.5 kg", 2.5),
        ("2.5%", 2.5),
        ("$1,200.50", 1200.5),
        ("-inf", -np.inf),
        ("9007199254740993", 9007199254740993),
    ],
)
def test_number_spellings(cell, value):
    assert read(f"x;y\n1;{cell}\n2;7\n")["y"].tolist() == [value, 7]


def test_mixed_units_stay_text():
    assert read("x,y\n1,2 kg\n2,3 g\n")["y"].tolist() == ["2 kg", "3 g"]


@pytest.mark.parametrize(
    ("cell", "moment"),
    [
        *[
            (cell, "2024-01-31")
            for cell in ["31/01/2024", "1/31/24", "31.01.2024", "2024/1/31", "31-Jan-24", "20240131"]
        ],
        ("Wednesday, January 31st, 2024", "2024-01-31"),
        ("3. März 2024", "2024-03-03"),
        *[(cell, "1949-04-01") for cell in ["1949-04", "04/1949", "Apr 1949", "1949-Q2", "1949M04"]],
        ("1500-06-01", "1500-06-01"),
        ("1/31/2024 12:05 AM", "2024-01-31 00:05"),
        ("1/31/2024 1:05:06.25 PM", "2024-01-31 13:05:06.25"),
        ("2024-01-31T06:30:00Z", "2024-01-31 06:30Z"),
        ("31.01.2024 06:30 -0330", "2024-01-31 10:00Z"),
    ],
)
def test_date_spellings(cell, moment):
    dates = read(f"date;y\n{cell};1\n;2\n")["date"]
    assert dates.dtype.kind == "M"
    assert dates.tolist() == [pd.Timestamp(moment), pd.NaT]


def test_times_across_a_daylight_saving_change():
    times = read("t,y\n2021-03-28T01:30+01:00,1\n2021-03-28T03:30+02:00,2\n")["t"]
    assert times[1] - times[0] == pd.Timedelta(hours=1)


def test_an_impossible_date_makes_its_column_text():
    assert read("t,y\n2021-02-28,1\n2021-02-30,2\n")["t"].tolist() == ["2021-02-28", "2021-02-30"]


def test_workbook(tmp_path):
    path, book = tmp_path / "book.xlsx", openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Levels")
    for row in [["Lake levels"], [], list(EXPECTED), *zip(*EXPECTED.values(), strict=True)]:
        sheet.append([None, *row])
    book.save(path)
    assert read_table(path).to_dict("list") == EXPECTED

    sheet = book.create_sheet("More")
    for row in [["y"], [1.234], [2.345]]:
        sheet.append(row)
    book.save(path)
    with pytest.raises(InputError, match=r"'Levels', 'More'.*--sheet"):
        read_table(path)
    with pytest.raises(InputError, match="Did you mean 'More'"):
        read_table(path, sheet="Mor")
    for choice in ("more", 3, "3"):
        assert read_table(path, sheet=choice)["y"].tolist() == [1.234, 2.345]


def test_old_workbook(tmp_path):
    path, book = tmp_path / "book.xls", xlwt.Workbook()
    book.add_sheet("About").write(0, 0, "Read me first")
    sheet, as_date = book.add_sheet("Levels"), xlwt.easyxf(num_format_str="DD/MM/YYYY")
    for column, (name, values) in enumerate((EXPECTED | {"count": [1, 2, 3]}).items()):
        sheet.write(1, column, name)
        for row, value in enumerate(values, 2):
            sheet.write(row, column, value, as_date if name == "day" else xlwt.Style.default_style)
    book.save(path)
    frame = read_table(path)
    assert frame[list(EXPECTED)].to_dict("list") == EXPECTED
    assert frame["count"].dtype.kind == "i"
    with pytest.raises(InputError, match="damaged"):
        read(path.read_bytes()[:700])


def test_parquet(tmp_path):
    path = tmp_path / "table.parquet"
    pd.DataFrame(EXPECTED).set_index("day").to_parquet(path)
    assert read_table(path).to_dict("list") == EXPECTED

    days = [datetime.date(2020, 1, day) for day in (1, 2, 3)]
    stored = {"day": days, "price": [decimal.Decimal("1.125")] * 3, "y": np.float32([1, -99.99, 2])}
    pd.DataFrame(stored).to_parquet(path)
    with pytest.raises(InputError, match="na_values"):
        read_table(path)
    frame = read_table(path, na_values=[-99.99])
    assert (frame["day"].dt.day[2], frame["price"][0]) == (3, 1.125)
    assert frame["y"].isna().tolist() == [False, True, False]


def test_find_column():
    frame = pd.DataFrame(columns=["co2", "CO2", " Sea  Level", "1", 7])
    asked = {"CO2": "CO2", "sea level": " Sea  Level", "1": "1", "2": "CO2", "7": 7}
    assert {name: find_column(frame, name) for name in asked} == asked
    for name, message in {"see level": "Did you mean", "Co2": "columns 1, 2", "0": "from 1"}.items():
        with pytest.raises(InputError, match=message):
            find_column(frame, name)


def test_a_selection_keeps_the_positions_of_the_file():
    frame = read(CLEAN, columns=["3", "DAY", 3])
    assert list(frame) == ["level", "day"]
    assert [find_column(frame, name) for name in ("3", "1")] == ["level", "day"]


def test_a_long_file():
    frame = read("x,y\n" + "".join(f"{i},{i / 8}\n" for i in range(150_000)))
    np.testing.assert_array_equal(frame["y"], np.arange(150_000) / 8)
