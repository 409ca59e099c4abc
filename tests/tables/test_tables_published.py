"""Files as their publishers wrote them."""

from pathlib import Path

import pytest

from gp_ppl import InputError
from gp_ppl.tables import find_column, read_table

FOLDER = Path(__file__).parents[3] / "shared" / "files-as-published"
pytestmark = [
    pytest.mark.skipif(not FOLDER.parent.is_dir(), reason="the published files are not part of the project"),
    pytest.mark.filterwarnings("ignore::gp_ppl.tables.ReadWarning"),
]


@pytest.mark.parametrize(
    ("file", "name", "na_values", "rows", "present", "mean"),
    [
        ("scripps_monthly_in_situ_co2_mlo.csv", "5", [-99.99], 804, 792, 359.3491),
        ("bundesbank_usd_eur_daily.csv", "2", None, 8505, 5964, 1.1979),
        ("dwd_regional_averages_tm_year.txt", "Bayern", None, 139, 139, 7.5977),
        ("metoffice_oxforddata.txt", "tmax", None, 1981, 1981, 13.9176),
        ("co2_mm_mlo.txt", "4", [-99.99], 719, 712, 353.3079),
        ("co2_mm_mlo.csv", "average", None, 768, 768, 356.9511),
        ("ndbc_46097h201908qc.txt", "WVHT", None, 4464, 744, 1.1948),
        ("geoeas_ZoneA.dat", "Por", None, 85, 85, 14.6959),
        ("geoeas_ZoneA.dat", "LogPerm", None, 85, 42, 0.1475),
        ("usgs_peaks.txt", "peak_va", None, 20, 20, 7216.0),
        ("berkeley_Full_TAVG_complete.txt", "3", None, 3159, 3148, -0.2714),
        ("toa5_TestLogger_Hourly_1.dat", "BattV", None, 3, 3, 13.3),
        ("worldbank_population.csv", "1960", None, 264, 260, 118_241_780.7923),
        ("giss_GLB.Ts+dSST.txt", "Jan", None, 134, 134, -2.1194),
        ("ipac_OB03235_OGLE.tbl", "RELATIVE_MAGNITUDE", None, 285, 285, 19.0219),
        ("SN_m_tot_V2.0.csv", "5", None, 3242, 2414, 7.8315),
        ("61111-0002.csv", "5", None, 372, 365, 0.1477),
        ("sdg_08_10.tsv", "2020", None, 80, 75, 13_299.8147),
        ("ie_data.xls", "P", None, 1840, 1840, 393.7703),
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
