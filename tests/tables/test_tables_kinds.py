"""Small tables in the ways that publishers write them, and what is said of each guess."""

import io

import numpy as np
import pandas as pd
import pytest

from gp_ppl import InputError
from gp_ppl.tables import ReadWarning, read_table

pytestmark = pytest.mark.filterwarnings("error::gp_ppl.tables.ReadWarning")
ROWS = "1 1.5 7\n2 2.5 8\n3 4.0 9\n"
XYZ = {"x": [1, 2, 3], "y": [1.5, 2.5, 4.0], "z": [7, 8, 9]}


def read(content, **options):
    return read_table(io.BytesIO(content if isinstance(content, bytes) else content.encode()), **options)


def table(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


@pytest.mark.parametrize(
    "content",
    [
        "Wells\n3\nx\ny\nz\n" + ROWS,
        "A grid\n3 10 10 1\nx\ny\nz\n\n" + ROWS.replace(" ", ","),
        "Wells, north\n3\nx m     east of the pump\ny %     pores\nz md    flow\n" + ROWS,
        "# gauge\n#\nx\ty\tz\n5n\t15n\t10s\n" + ROWS.replace(" ", "\t"),
        "Gauges\nx,y,z\nI4,F8.2,I2\n" + ROWS.replace(" ", ","),
        "% Three words here\n%\n% x, y, z\n \n" + ROWS,
        "%From the lab\n%x y z\n" + ROWS,
        "% x y z\n% s m m\n% -----\n" + ROWS,
        "Lake level records\n# Columns: x y z\n" + ROWS,
        '\\RA = "18h"\n\\ a note\n|x|  y|z|\n|i|  r|i|\n' + "".join(f" {row}\n" for row in ROWS.splitlines()),
        "RA = 10.68\nx y z\n" + ROWS,
        "x,y,z\nm,1,kg\n" + ROWS.replace(" ", ","),
        "Part one\nx y z\n" + ROWS.replace("\n2", "\n\nPart one\nx y z\n2") + "x y z\n",
        ("x y z\n" + ROWS).replace(" ", "\xa0"),
    ],
)
def test_preambles_that_need_no_guess(content):
    assert read(content).to_dict("list") == XYZ


@pytest.mark.parametrize("title", ["Depth at Brest", "% These are means", "Station: Oslo Blindern"])
def test_prose_is_not_taken_for_names(title):
    with pytest.warns(ReadWarning, match="Left out line 1"):
        assert list(read(f"{title}\n{ROWS}")) == ["1", "2", "3"]


def test_names_in_a_comment_are_not_taken_for_units_or_a_title():
    assert list(read("# Lake levels\n# t h\n1 2.5\n2 3.5\n")) == ["t", "h"]
    assert read("# site,h\na,NA\nb,1.5\na,NA\nb,2\n")["site"].tolist() == list("abab")


def test_names_that_could_be_a_title_are_reported():
    with pytest.warns(ReadWarning, match="Line 1 was read as the column names"):
        read("Monthly mean temperature\n" + ROWS)
    assert list(read("Monthly mean temperature\n" + ROWS, header=None)) == ["1", "2", "3"]
    for names in ("Hole from to", "Hour in out", "id at depth"):
        assert list(read(f"{names}\n{ROWS}")) == names.split()
    assert list(read("%RH,temp\n50,1\n")) == ["%RH", "temp"]


@pytest.mark.parametrize("width", [1, 5, 6, 7, 12])
def test_a_loggers_four_lines(width):
    names = [f"probe{i}" for i in range(width)]
    rows = [
        ["TOA5", "Roof", "CR300", "771", "CR300.Std.10", "CPU:roof.CR300", "90", "Hourly"],
        ["TIMESTAMP", "RECORD", *names],
        ["TS", "RN", *["mV"] * width],
        ["", "", *["Avg"] * width],
        *([f"2022-05-01 0{hour}:00:00", hour, *["NAN" if hour == 0 else 2.5] * width] for hour in range(3)),
    ]
    frame = read("\n".join(",".join(f'"{c}"' if isinstance(c, str) else str(c) for c in row) for row in rows))
    assert list(frame) == ["TIMESTAMP", "RECORD", *names]
    np.testing.assert_array_equal(frame["probe0"], [np.nan, 2.5, 2.5])


def test_names_between_bars_mark_out_the_cells():
    frame = read(
        "|  name  |  flux |\n|  char  | double|\n|        |   Jy  |\n|  null  |  -1   |\n"
        "  M 31      2.5\n  M 32      -1\n            4\n"
    )
    assert frame["name"].tolist()[:2] == ["M 31", "M 32"]
    np.testing.assert_array_equal(frame["flux"], [2.5, np.nan, 4])


@pytest.mark.parametrize(
    "periods", [["1990", "1991", "1992"], ["2020", "2010", "2000"], ["1/22/20", "1/23/20", "1/24/20"]]
)
def test_periods_across_are_names(periods):
    frame = read(f"Source,Office,\n\nland,code,{','.join(periods)},\nA,a,,,,\nB,b,1,2,3,\nC,c,,5.5,,\n")
    assert list(frame) == ["land", "code", *periods]
    np.testing.assert_array_equal(frame[periods[1]], [np.nan, 2, 5.5])


def test_asterisks_repeated_names_and_notes():
    names = "Year  Jan  Feb  Mar  Year\n"
    content = (
        f"Index\n\n{names}1950  -34*****  -23  1950\n1951  -14  -16   -2  1951\n\n{names}1952    3**********  1952\n"
        f"1953   -5-1200       1953\n{names}\nDivide by 100 for degrees\n1951-1980 is the base period\n* = missing\n"
    )
    with pytest.warns(ReadWarning) as caught:
        frame = read(content, columns=["year", "Jan", "Feb", "Mar"])
    expected = [[1950, -34, np.nan, -23], [1951, -14, -16, -2], [1952, 3, np.nan, np.nan], [1953, -5, -1200, np.nan]]
    np.testing.assert_array_equal(frame, expected)
    assert "Left out lines 12, 13, 14" in str(caught[0].message)
    assert "'Feb', 'Mar', asterisks were read as missing values, as in '*****' on line 4" in str(caught[1].message)


def test_asterisks_among_text_stay():
    assert read("p,stars\n0.01,**\n0.2,ns\n0.04,*\n")["stars"].tolist() == ["**", "ns", "*"]


@pytest.mark.parametrize("code", [99.0, 999, -999.9999, 9999.0, -9.99, 1e31])
def test_a_code_that_fills_a_column_is_missing(code):
    content = table(t=range(9), height=[1.5, code, code] * 3, wind=[10, 99, 350] * 3)
    with pytest.warns(ReadWarning, match="In column 'height', .* was read as a missing value.*--real-values"):
        frame = read(content)
    assert (frame["height"].count(), frame["height"].mean(), frame["wind"].count()) == (3, 1.5, 9)
    assert read(content, real_values=[code])["height"].count() == read(content, na_values=[])["height"].count() == 9


def test_one_certain_code_settles_the_other_columns():
    with pytest.warns(ReadWarning, match="columns 'a', 'b'"):
        assert read(table(a=[99.0] * 6, b=[1, 2, 3, 4, 5, 99.0])).count().tolist() == [0, 5]


def test_a_recurring_99_is_asked_about_unless_it_has_neighbours():
    with pytest.raises(InputError, match=r"99 may be a code.*--na-values=99.*--real-values=99"):
        read(table(t=range(12), height=[1.5, 2, 3, 99] * 3))
    assert read(table(t=range(12), percent=[99, 99, 99, 97] * 3))["percent"].count() == 12


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", "2", "3*"], r"footnote marks were dropped, as in '3\*' on line 4"),
        (["1 kg", "2 kg", "3 kg"], "the unit 'kg' was dropped"),
        (["1", "(2)", "3"], "read as negative.*line 3"),
        (["01234", "11234", "21234"], "leading zeros"),
        (["1", "<0.1", "3"], "line 3, '<0.1' is not a number"),
        (["2021-02-28", "2021-02-30", "2021-03-01"], "line 3, '2021-02-30' is not a number or date"),
        (["MM", "MM", "1", "2", "MM"], "numbers stay text for one word"),
        (["31.01.21", "31.03.21"], "two-digit years"),
        (["Low", "None", "High"], "'None' was read as a missing value"),
        (["ZA", "NA", "BW"], "'NA' was read as a missing value"),
        (["0.5", "0.25", "0.75", "0.5", *["-9.99"] * 3], "-9.99 may be a code"),
    ],
)
def test_guesses_about_cells_are_reported(cells, message):
    with pytest.warns(ReadWarning, match=message) as caught:
        assert len(read(table(x=range(len(cells)), y=cells))) == len(cells)
    assert caught[0].filename == __file__


def test_a_total_is_reported():
    with pytest.warns(ReadWarning, match="Left out line 4, starting 'Total,3'"):
        assert len(read("site,n\na,1\nb,2\nTotal,3\n")) == 2


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        ("日期;温度", "gbk"),
        ("年;值", "gbk"),
        ("x;水位", "gbk"),
        ("Год;Вес", "cp1251"),
        ("год;цена", "cp1251"),
        ("miesiąc;wartość", "cp1250"),
        ("Höhe;Größe", "cp1252"),
        ("año;µ²", "cp1252"),
    ],
)
def test_short_files_in_code_pages(names, encoding):
    content = f"{names}\n1;2,5\n2;3\n".encode(encoding)
    with pytest.warns(ReadWarning, match="encoding was taken to be"):
        assert list(read(content)) == names.split(";")
    assert list(read(content, encoding=encoding)) == names.split(";")


@pytest.mark.parametrize("delimiter", [";", "\t", " "])
@pytest.mark.parametrize("space", ["\xa0", "\u202f"])
def test_no_break_spaces(delimiter, space):
    frame = read("x|sea_level\n1|1_234,5\n2|12_345_678\n".replace("|", delimiter).replace("_", space))
    assert frame["sea level"].tolist() == [1234.5, 12_345_678]


def test_minus_one_among_positive_values_is_missing():
    content = table(t=range(30), sd=[-1] * 10 + [0.5 * i for i in range(20)], side=[-1, 0, 1] * 10, low=range(-1, 29))
    with pytest.warns(ReadWarning, match="In column 'sd', -1 was read as a missing value"):
        assert read(content).count().tolist() == [30, 20, 30, 30]
    assert read(content, real_values=[-1])["sd"].min() == -1


def test_dashes_among_numbers():
    with pytest.warns(ReadWarning, match="dashes were read as zero"):
        np.testing.assert_array_equal(read(table(t=range(4), y=[".", 1.5, "-", 2]))["y"], [np.nan, 1.5, 0, 2])
    content = table(t=range(3), y=[1.5, "-", 2])
    with pytest.warns(ReadWarning, match="dashes were read as missing"):
        assert read(content)["y"].count() == 2
    assert read(content, na_values="-")["y"].count() == 2
    assert read(content, real_values="-")["y"].tolist() == [1.5, 0, 2]


def test_flag_letters_are_dropped_and_mixed_units_are_not():
    with pytest.warns(ReadWarning, match="flag letters were dropped"):
        found = read(table(t=range(5), y=["12 d", 3, "-4.5 ep", ": c", 7]))["y"]
    np.testing.assert_array_equal(found, [12, 3, -4.5, np.nan, 7])
    with pytest.warns(ReadWarning, match="not a number"):
        assert read(table(t=range(3), y=["1 d", "30 s", "2 d"]))["y"].tolist() == ["1 d", "30 s", "2 d"]


def test_a_closing_row_of_remarks_is_left_out():
    with pytest.warns(ReadWarning, match="Left out line 5"):
        assert read("t,price\n1,5\n2,6\n3,7\n,April is an estimate\n")["price"].tolist() == [5, 6, 7]


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata_files(version):
    frame = pd.DataFrame(
        {"y": [1.5, np.nan], "arm": pd.Categorical(["a", "b"]), "day": pd.date_range("2020", periods=2)}
    )
    frame.to_stata(file := io.BytesIO(), write_index=False, version=version, convert_dates={"day": "td"})
    pd.testing.assert_frame_equal(read(file.getvalue()), frame, check_dtype=False, check_categorical=False)
    with pytest.raises(InputError, match="Stata"):
        read(file.getvalue()[:150])
