"""How the command reads: inspect, --where, --long, joined dates and standard input."""

import gzip
import io
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gp_ppl import FitWarning, InputError
from gp_ppl.cli import main
from gp_ppl.cli.arguments import parser
from gp_ppl.cli.reading import read_columns

STATIONS = (
    "site,id,day,y\nOslo,007,2020-01-01,1\nBergen,8,2020-01-02,oops\nOslo,007,2020-01-03,3\nBodø,9,2020-01-03,4\n"
)
MONTHS = "Year Jan Feb Mar Mean Year\n2000 1 2 3 2 2000\n2001 4 NA 6 5 2001\n"
YEARS = "land,1990,1991,1992\nA,1,2,3\nB,4,5,6\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def columns(content, *wanted, flags=""):
    Path("t.txt").write_text(content, encoding="utf-8")
    found, _ = read_columns(parser().parse_args(["inspect", "t.txt", *shlex.split(flags)]), list(wanted))
    return [column.tolist() for column in found]


def moments(*texts):
    return [pd.Timestamp(text) for text in texts]


@pytest.mark.parametrize(
    ("content", "name", "moment"),
    [
        ("year,month\n2020,2", "Year+month", "2020-02-01"),
        ("year,month\n2020,Feb", "1+2", "2020-02-01"),
        ("YY MM DD hh mm\n2020 02 29 13 05", "YY+MM+DD+hh+mm", "2020-02-29 13:05"),
        ("y,m,d,h\n1750,12,31,24", "y+m+d+h", "1751-01-01"),
        ("year,doy\n2020,366", "year+doy", "2020-12-31"),
        ("year,doy\n2020,1.5", "year+doy", "2020-01-01 12:00"),
        ("year,day,hour\n2021,3,6", "year+day+hour", "2021-01-03 06:00"),
        ("a,b\n2021,60", "a+b", "2021-03-01"),
        ("a,b\n2021,3", "a+b:doy", "2021-01-03"),
        ("a,b\n2021,3", "a+b:month", "2021-03-01"),
        ("date,time\n2021-05-04,06:30", "date+time", "2021-05-04 06:30"),
    ],
)
def test_joined_dates(content, name, moment):
    assert columns(content, name) == [moments(moment)]


def test_guesses_in_joined_dates_are_reported():
    with pytest.warns(FitWarning) as caught:
        assert columns("yr,doy,hm\n98,2,130\n99,2,\n", "yr+doy+hm") == [moments("1998-01-02 01:30", "NaT")]
    assert "two-digit years" in str(caught[0].message) and "130 is 01:30" in str(caught[1].message)


def test_a_name_with_a_plus_is_one_column():
    assert columns("a,b,a+b\n1,2,3\n", "a+b") == [[3]]


@pytest.mark.parametrize(
    ("flags", "values"),
    [
        ("--where site=Oslo", [1, 3]),
        ("--where SITE=oslo --where site=Bodø", [1, 3, 4]),
        ("--where id=7", [1, 3]),
        ("--where 2=007 --where 'day=3 Jan 2020'", [3]),
    ],
)
def test_where(flags, values):
    assert columns(STATIONS, "y", flags=flags) == [values]


def test_months_across():
    dates, values = columns(MONTHS, "year+month", "value", flags="--long")
    assert dates == moments(*(f"{year}-0{month}" for year in (2000, 2001) for month in (1, 2, 3)))
    np.testing.assert_array_equal(values, [1, 2, 3, 4, np.nan, 6])
    assert columns(MONTHS, "value", flags="--across Jan:Feb --where month=1") == [[1, 4]]


def test_years_dates_and_other_names_across():
    assert columns(YEARS, "year", "value", flags="--long --where land=B") == [[1990, 1991, 1992], [4, 5, 6]]
    assert columns("land,2020-Q1,2020-Q2,2020-Q3\nA,1,2,3\n", "date", flags="--long") == [
        moments("2020-01", "2020-04", "2020-07")
    ]
    assert columns("t,a,b\n0,1,2\n", "name", "value", flags="--across 2:3") == [["a", "b"], [1, 2]]
    with pytest.warns(FitWarning, match="January to December"):
        assert columns("1950" + " 0.5" * 12, "month", flags="--across 2:13") == [list(range(1, 13))]


@pytest.mark.parametrize(
    ("content", "name", "flags", "message"),
    [
        (STATIONS, "y", "", "column 'y', line 3, 'oops' is not a number"),
        (STATIONS, "y", "--where site=Olso", "Unknown site 'Olso'. Did you mean 'Oslo'"),
        (STATIONS, "y", "--where id=x", "Unknown id 'x'. Choose from: 007, 8, 9"),
        (STATIONS, "y", "--where sight=Oslo", "Did you mean 'site'"),
        (STATIONS, "y", "--where Oslo", "takes a column and a value"),
        (STATIONS, "y", "--long", "--across FIRST:LAST"),
        (STATIONS, "y", "--across 1:2", "'site' does not hold numbers"),
        (YEARS, "value", "--across 1990", "first and the last"),
        ("# c\nyear,month\n2020,1\n2020,13\n", "year+month", "", "line 4, 13 cannot be the month"),
        ("y,m,d\n2021,2,28\n2021,2,29\n", "y+m+d", "", "line 3, 2021-02 has no day 29"),
        ("y,doy\n2021,366\n", "y+doy", "", "line 2, 2021 has no day 366"),
        ("a,b\n2021,3\n", "a+b", "", r"a\+b:month for the first, or a\+b:doy"),
        ("year,week\n2021,40\n", "year+week", "", "neither the month nor"),
    ],
)
def test_errors(content, name, flags, message):
    with pytest.raises(InputError, match=message):
        columns(content, name, flags=flags)


def test_inspect_shows_what_was_understood_and_what_was_not(capsys):
    Path("t.txt").write_text(
        "Lakes \x1b[2J\nday;site;level;flow\n01/02/2020;a;1,5;3\n01/03/2020;b;;-999\nTotal;;1,5;\n"
    )
    assert main(["inspect", "t.txt"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    for part in [
        "2 rows and 4 columns, from text in utf-8, separated by semicolons. Names in line 2; data in lines 3 to 4",
        "1 day unsettled 2 site text 0 2 distinct 3 level number 1 1.5",
        "3 a 1.5 3",
        "line 1: Lakes [2J line 5: Total;;1,5;",
        "--dayfirst",
        "--na-values=-999",
    ]:
        assert part in printed


def test_standard_input(monkeypatch, capsys):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(YEARS.encode()))))
    assert main(["inspect", "-", "--long"]) == 0
    assert "6 rows and 3 columns" in capsys.readouterr().out


def test_inspect_imports_no_modelling_library():
    code = "import sys; from gp_ppl.cli import main; main(['inspect', '-']); print('pymc' in sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", code], input=YEARS, capture_output=True, text=True, cwd=Path(__file__).parents[2]
    )
    assert done.stdout.startswith("2 rows") and done.stdout.endswith("False\n")


def test_errors_of_the_model_give_the_line_too(capsys):
    Path("t.txt").write_text("# counts\nsite,x,y\nb,0,1\na,1,2\n\na,2,-3\na,3,1\n")
    assert main(shlex.split("fit t.txt --x x --y y --where site=a --likelihood poisson")) == 2
    assert "in line 6" in capsys.readouterr().err
