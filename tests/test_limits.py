"""A count that could take the process down is refused at once, by name."""

import numpy as np
import pytest

import gp_ppl as gp

X = np.linspace(0, 6, 12)
Y, HUGE = np.sin(X), 10**10
FIXED = {"kernel": gp.SquaredExponential(1, 1), "mean": 0, "noise": 0.2}
CALLS = {
    "draws": lambda: gp.fit(X, Y, draws=HUGE),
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
