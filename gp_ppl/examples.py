"""The example data that come with the package. `data/README.md` credits them."""

from pathlib import Path

import pandas as pd

from gp_ppl.errors import unknown_name


def example_data(name: str = "mauna_loa_co2") -> pd.DataFrame:
    """Read one of the public-domain tables that come with the package.

    Parameters
    ----------
    name : {"mauna_loa_co2", "sunspots", "nile", "engel", "penguins"}
        Weekly CO₂; yearly sunspot numbers; the yearly flow of the Nile; households' income and spending on food; or
        body measurements of penguins.

    Returns
    -------
    DataFrame
        A row for each observation, with no missing values.

    Examples
    --------
    >>> list(gp.example_data("nile"))
    ['year', 'volume']
    """
    here = Path(__file__).parent
    # In a checkout the folder stands beside the package, and in a wheel inside it.
    folder = next(path for path in (here / "data", here.parent / "data") if (path / "nile.csv").exists())
    files = {path.stem: path for path in sorted(folder.glob("*.csv"))}
    if name not in files:
        raise unknown_name("example", name, files)
    table = pd.read_csv(files[name])
    return table.assign(date=pd.to_datetime(table["date"])) if "date" in table else table
