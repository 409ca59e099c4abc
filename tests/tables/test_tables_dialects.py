"""A table written in a random dialect reads back as it was."""

import csv
import datetime
import gzip
import io

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gp_ppl.tables import read_table

pytestmark = pytest.mark.filterwarnings("ignore::gp_ppl.tables.ReadWarning")
NAMES = ["day", "site", "Höhe", "count"]
ROWS = st.lists(
    st.tuples(
        # The 13th or later, so that the order of day and month is plain.
        st.builds(datetime.datetime, st.integers(1900, 2100), st.integers(1, 12), st.integers(13, 28)),
        st.sampled_from(["Bern", "São Paulo", "Lake, north", "a;b", "Genève"]),
        st.none() | st.integers(-(10**6), 10**6).map(lambda quarters: quarters / 4 + 0.0625),
        st.integers(0, 90),
    ),
    min_size=2,
    max_size=8,
).filter(lambda rows: any(row[2] for row in rows))


@settings(max_examples=200)
@given(
    rows=ROWS,
    delimiter=st.sampled_from(",;\t| "),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    marks=st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), ("\xa0", ",")]),
    date_format=st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d-%b-%Y"]),
    missing=st.sampled_from(["NA", "NaN", "---", "*****"]),
    top=st.sampled_from(["", "Lake levels\n\n", "# made on 3 May\n#\n", "% one, two\n% three\n"]),
    foot=st.sampled_from(["", "\n\n", "\nSource: the lake office\n"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    pack=st.sampled_from([bytes, gzip.compress]),
)
def test_round_trip(rows, delimiter, quoting, marks, date_format, missing, top, foot, line_end, encoding, pack):
    def number(value):
        return missing if value is None else f"{value:,}".translate(dict(zip(b",.", marks, strict=True)))

    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator="\n")
    writer.writerows([NAMES, *([f"{day:{date_format}}", site, number(level), n] for day, site, level, n in rows)])
    content = pack((top + text.getvalue() + foot).replace("\n", line_end).encode(encoding))
    expected = pd.DataFrame(rows, columns=NAMES)
    pd.testing.assert_frame_equal(read_table(io.BytesIO(content)), expected, check_dtype=False, check_exact=True)
