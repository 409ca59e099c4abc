"""Time and memory of `read_table` on clean CSV files, as ratios to `pandas.read_csv`."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from benchmarks.common import in_process, peak_megabytes, timed
from gp_ppl.tables import read_table

CASES = [("numbers", 10**6), ("numbers", 10**7), ("mixed", 10**6), ("mixed", 10**7)]
PEERS = ("pandas", "pandas_pyarrow")
MEASURES = ("seconds", "cpu_seconds", "added_mb")
ROWS_TO_REPEAT = 10**6  # longer reads are steady enough to time once


def write(kind, rows, path):
    """Simulated: a counter and three numbers, or a time, a station and two numbers with gaps."""
    rng = np.random.default_rng(0)
    columns = {name: rng.normal(0, 10, rows).round(6) for name in "xyz"}
    if kind == "numbers":
        columns = {"id": np.arange(rows)} | columns
    else:
        columns["x"] = pa.array([f"station {i}" for i in range(20)]).take(rng.integers(20, size=rows))
        columns["y"] = pa.array(columns["y"], mask=rng.random(rows) < 0.01)
        columns = {"time": np.datetime64("2000-01-01T00:00:00") + 60 * np.arange(rows)} | columns
    pyarrow.csv.write_csv(pa.table(columns), path, pyarrow.csv.WriteOptions(quoting_style="none"))
    return {}


def measure(reader, kind, path, repeats):
    """The least seconds, by the clock and by the processor, and what the first read adds to the peak memory."""
    # Arrow's engine finds dates by itself, and is slower if told.
    dates = {"parse_dates": ["time"], "date_format": "ISO8601"} if kind == "mixed" else {}
    read = {
        "gp_ppl": lambda: read_table(path),
        "pandas": lambda: pd.read_csv(path, **dates),
        "pandas_pyarrow": lambda: pd.read_csv(path, engine="pyarrow"),
    }[reader]
    before, runs = peak_megabytes(), []
    for _ in range(repeats):
        began = time.process_time()
        seconds = timed(read)[1]
        runs.append((seconds, time.process_time() - began, peak_megabytes() - before))
    return dict(zip(["seconds", "cpu_seconds", "added_mb"], np.min(runs, axis=0).tolist(), strict=True))


def run():
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "table.csv")
        for kind, rows in CASES:
            in_process(write, kind, rows, path)  # A child would inherit this process's peak memory.
            repeats = 5 if rows <= ROWS_TO_REPEAT else 1
            ours, *peers = (in_process(measure, name, kind, path, repeats) for name in ("gp_ppl", *PEERS))
            results[f"{kind}, {rows:,} rows"] = {key: ours[key] for key in MEASURES} | {
                f"ratio_to_{name}": {key: ours[key] / peer[key] for key in MEASURES}
                for name, peer in zip(PEERS, peers, strict=True)
            }
    return results
