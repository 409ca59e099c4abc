"""Run benchmarks by name, and keep their latest results in results.json."""

import argparse
import json

from benchmarks import accuracy, calibration, figures, gradients, jobs, sampling, scaling, tables
from benchmarks.common import RESULTS, MissingData

BENCHMARKS = {
    "gradients": gradients.run,
    "hsgp": sampling.run,
    "snelson": jobs.snelson,
    "commands": jobs.commands,
    "six-kernels": jobs.six_kernels,
    "rows": scaling.rows,
    "parquet": scaling.parquet,
    "tables": tables.run,
    "svgp": scaling.svgp,
    "real": jobs.real_data,
    "power-plant": jobs.power_plant,
    "search": jobs.search,
    "grid": accuracy.grid,
    "inducing": accuracy.inducing,
    "calibration": calibration.run,
    "picture": figures.picture,
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"default all: {', '.join(BENCHMARKS)}")
names = parser.parse_args().names
if unknown := set(names) - set(BENCHMARKS):
    parser.error(f"unknown benchmark: {', '.join(unknown)}")

for name in names or BENCHMARKS:
    try:
        result = BENCHMARKS[name]()
    except MissingData as reason:
        print(f"{name}: skipped, {reason}")
        continue
    result = json.loads(json.dumps(result), parse_float=lambda text: float(f"{float(text):.5g}"))
    print(name, json.dumps(result, indent=1), flush=True)
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    RESULTS.write_text(json.dumps(results | {name: result}, indent=1) + "\n")
    if name in figures.FIGURES:
        figures.FIGURES[name](result)
