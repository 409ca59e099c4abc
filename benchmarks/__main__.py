"""Run benchmarks by name, and keep their latest results in results.json."""

import argparse
import json
from importlib import import_module

from benchmarks import figures
from benchmarks.common import RESULTS, MissingData

BENCHMARKS = {
    "gradients": "gradients.run",
    "hsgp": "sampling.run",
    "snelson": "jobs.snelson",
    "commands": "jobs.commands",
    "compiling": "compiling.run",
    "six-kernels": "jobs.six_kernels",
    "rows": "scaling.rows",
    "parquet": "scaling.parquet",
    "svgp": "scaling.svgp",
    "real": "jobs.real_data",
    "search": "jobs.search",
    "grid": "accuracy.grid",
    "inducing": "accuracy.inducing",
    "calibration": "calibration.run",
    "everyday": "everyday.run",
    "agreement": "everyday.agreement",
    "additive": "additive.run",
    "surfaces": "additive.surfaces",
    "additive-scaling": "additive.scaling",
    "additive-agreement": "additive.agreement",
    "additive-bambi": "additive.against_bambi",
    "additive-calibration": "additive_calibration.run",
    "distributions": "distributions.run",
    "distributions-calibration": "distributions.calibration",
    "sampled": "sampled.run",
    "sampled-calibration": "sampled.calibration",
    "custom": "custom.run",
    "maps": "maps.run",
    "satellite": "maps.satellite",
    "large-tables": "maps.large_tables",
    "vecchia-gradient": "maps.gradient",
    "vecchia-scaling": "maps.scaling",
    "groups": "groups.run",
    "groups-pymc": "groups.against_pymc",
    "outputs": "groups.many_outputs",
    "areas": "areas.run",
    "surveys": "surveys.run",
    "m3": "series.m3",
    "births": "series.births",
    "series": "series.run",
    "tables": "tables.run",
    "picture": "figures.picture",
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"default all: {', '.join(BENCHMARKS)}")
names = parser.parse_args().names
if unknown := set(names) - set(BENCHMARKS):
    parser.error(f"unknown benchmark: {', '.join(unknown)}")

for name in names or BENCHMARKS:
    try:
        module, function = BENCHMARKS[name].split(".")
        result = getattr(import_module(f"benchmarks.{module}"), function)()
    except MissingData as reason:
        print(f"{name}: skipped, {reason}")
        continue
    result = json.loads(json.dumps(result), parse_float=lambda text: float(f"{float(text):.5g}"))
    print(name, json.dumps(result, indent=1), flush=True)
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    RESULTS.write_text(json.dumps(results | {name: result}, indent=1) + "\n")
    if name in figures.FIGURES:
        figures.FIGURES[name](result)
