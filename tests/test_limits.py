"""A count that could take the process down is refused at once, by name."""

import os
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import gp_ppl as gp

X = np.linspace(0, 6, 12)
Y, HUGE = np.sin(X), 10**10
FIXED = {"kernel": gp.SquaredExponential(1, 1), "mean": 0, "noise": 0.2}
CALLS = {
    "draws": lambda: gp.fit(X, Y, draws=HUGE),
    "draws beyond the manual's limit": lambda: gp.fit(X, Y, draws=10_000_000),
    "draws in all chains": lambda: gp.fit(X, Y, draws=900_000, chains=1000),
    "draws of a comparison": lambda: gp.compare(X, Y, ["se"], draws=HUGE),
    "draws of a search": lambda: gp.search(X, Y, draws=HUGE),
    "draws of an estimator": lambda: gp.GPRegressor(draws=HUGE).fit(X[:, None], Y),
    "draws of functions": lambda: gp.fit(X, Y, **FIXED).draw(X, 10**9),
    "draws at many points": lambda: gp.fit(X, Y, **FIXED).draw(np.linspace(0, 6, 4000), 900_000),
    "draws from the prior": lambda: gp.build(X, Y).sample_prior(X, 10**9),
    "tune": lambda: gp.fit(X, Y, tune=HUGE),
    "chains": lambda: gp.fit(X, Y, chains=HUGE),
    "restarts": lambda: gp.build(X, Y).optimize(HUGE),
    "basis": lambda: gp.fit(X, Y, method=gp.HSGP(m=HUGE, c=2)),
    "basis of harmonics": lambda: gp.fit(X, Y, "periodic", method=gp.HSGP(harmonics=HUGE)),
    "features": lambda: gp.build(X, Y, f"polynomial(degree={HUGE})"),
}


@pytest.mark.parametrize("case", CALLS)
def test_too_many_are_refused(case):
    with pytest.raises(gp.InputError, match=f"(?i){case.split()[0]}"):
        CALLS[case]()


def test_counts_that_only_set_a_ceiling_may_be_huge():
    fit = gp.fit(X, Y, cores=HUGE, **FIXED)
    assert fit.predict([1], draws=HUGE).equals(fit.predict([1]))
    np.testing.assert_array_equal(fit.loo(HUGE).pareto_k, fit.loo().pareto_k)


ROOT = Path(__file__).parents[1]
# The start of each row of the manual's tables, and where the code holds each number that the row states.
STATED = {
    "Rows for the exact method": "limits.DENSE_ROWS limits.AUTO_DENSE_ROWS",
    "Rows for the Toeplitz method": "limits.DENSE_ROWS solvers.structured.lattice.MOST_GAPS "
    "planning.methods.toeplitz._MOST_SHARED",
    "Rows for the Vecchia method": "solvers.vecchia.solver.MOST_ROWS planning.methods.vecchia.MOST_NEIGHBORS",
    "Weights of a formula": "limits.ADDITIVE_WEIGHTS limits.FIXED_EFFECTS limits.KNOTS",
    "Basis functions": "limits.BASIS_FUNCTIONS limits.REFINED_BASIS_FUNCTIONS",
    "Inputs of one HSGP term": "limits.HSGP_INPUTS",
    "Inducing points": "limits.INDUCING_POINTS limits.REFINED_INDUCING_POINTS",
    "States of the Kalman filter": "limits.MARKOV_STATES",
    "Rows times functions": "limits.STORED_VALUES",
    "Points in an exact joint draw": "limits.JOINT_POINTS limits.PATH_NODES",
    "Draws in all chains": "limits.DRAWS limits.FUNCTIONS",
    "Chains; restarts": "limits.CHAINS limits.RESTARTS inputs.folds.MOST_FOLDS",
    "Classes; components": "likelihoods.classes.MOST_CLASSES kernels.families.spectral_mixture._MOST_COMPONENTS",
    "Steps of a forecast": "forecasting.calendar.MOST_STEPS",
    "Points of a grid": "posterior.maps.MOST_GRID_POINTS",
    "Kernel text": "limits.KERNEL_TEXT_LENGTH limits.KERNEL_TEXT_DEPTH limits.KERNEL_TERMS",
    "Levels in `coregion`": "kernels.families.coregion.MOST_LEVELS",
    "Rows for which the exact GP stands in": "limits.AUTO_DENSE_ROWS",
    "Areas of a graph": "limits.AREAS limits.POINT_CELLS",
    "Levels with `separate`": "kernels.pooling.MOST_LEVELS",
    "Levels in `mean_by`": "kernels.mean_terms.MOST_FIXED_LEVELS model.adjustments._MOST_NOISE_LEVELS",
    "Points that describe the shared terms": "planning.methods.grouped.MOST_SHARED_POINTS",
    "Points along a side of a Kronecker grid": "planning.methods.kronecker.MOST_SIDE "
    "planning.methods.kronecker.MOST_EXTRAS",
    "A file": "tables.limits.MAX_BYTES tables.limits.MAX_CELLS tables.limits.MAX_COLUMNS",
}


def test_the_manual_states_the_limits_of_the_code():
    sizes = (ROOT / "docs" / "limits.md").read_text(encoding="utf-8").split("## ")[1]
    rows = dict(re.findall(r"^\| (.+?) \| (.*\d.*) \|$", sizes, re.MULTILINE))
    assert len(rows) == len(STATED)
    for start, places in STATED.items():
        (text,) = (text for name, text in rows.items() if name.startswith(start))
        stated = [int(number.replace(",", "")) for number in re.findall(r"\d[\d,]*", re.sub(r"\(.*?\)", "", text))]
        held = [getattr(import_module(f"gp_ppl.{p.rpartition('.')[0]}"), p.rpartition(".")[2]) for p in places.split()]
        assert stated == held, start


AT_THE_LIMITS = """
import resource
import numpy as np
import gp_ppl as gp
from gp_ppl import limits

resource.setrlimit(resource.RLIMIT_AS, (6 * 2**30,) * 2)
x = np.linspace(0, 6, 12)
fit = gp.fit(x, np.exp(np.sin(x)), gp.SquaredExponential(1, 1), transform="log", noise=0.2)
points = np.linspace(0, 6, limits.STORED_VALUES // limits.FUNCTIONS)
assert fit.draw(points, limits.FUNCTIONS).size == limits.STORED_VALUES
fit = gp.fit(x, np.sin(x), gp.SquaredExponential(1, 1), draws=limits.DRAWS // 4, progress=False, seed=1)
assert fit.idata["posterior"]["noise"].size == limits.DRAWS and len(fit.predict(x)) == 12
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_the_largest_counts_fit_in_six_gigabytes():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "2"}  # Each thread reserves addresses.
    finished = subprocess.run([sys.executable, "-c", AT_THE_LIMITS], capture_output=True, text=True, env=environment)
    assert finished.returncode == 0, finished.stderr[-2000:]
