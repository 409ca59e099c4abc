"""Files as their publishers wrote them."""

from pathlib import Path

import pytest

from gp_ppl import InputError
from gp_ppl.inputs.tables import find_column, read_table

FOLDER = Path(__file__).parents[4] / "shared" / "files-as-published"
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="the published files are not part of the project")


@pytest.mark.parametrize(
    ("file", "name", "na_values", "rows", "present", "mean"),
    [
        ("scripps_monthly_in_situ_co2_mlo.csv", "5", [-99.99], 804, 792, 359.3491),
        ("bundesbank_usd_eur_daily.csv", "2", None, 8505, 5964, 1.1979),
        ("dwd_regional_averages_tm_year.txt", "Bayern", None, 139, 139, 7.5977),
        ("metoffice_oxforddata.txt", "tmax", None, 1981, 1981, 13.9176),
        ("co2_mm_mlo.txt", "4", [-99.99], 719, 712, 353.3079),
        ("co2_mm_mlo.csv", "average", None, 768, 768, 356.9511),
    ],
)
def test_published_figures(file, name, na_values, rows, present, mean):
    frame = read_table(FOLDER / file, na_values=na_values)
    column = frame[find_column(frame, name)]
    assert (len(column), column.count()) == (rows, present)
    assert column.mean() == pytest.approx(mean, abs=5e-5)
    if na_values:
        with pytest.raises(InputError, match=r"--na-values=-99\.99"):
            read_table(FOLDER / file)
