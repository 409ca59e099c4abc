"""Every pair of features, against everything that reads a fit. Routes to the same number must agree.

A new feature joins by adding a value, or a row, to `FEATURES`. Each pair of values is then in some case, unless the
table of refusals rules it out.
"""

import copy
import runpy
import warnings
from itertools import combinations, product
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from pymc_oracle import check_plain_model
from scipy import special, stats

import gp_ppl as gp
from gp_ppl.api.fit import posterior_of
from gp_ppl.cli import main
from gp_ppl.posterior.loo import from_terms
from gp_ppl.refusals import REFUSALS, Feature, refusal_of

FEATURES = {
    "likelihood": ["normal", "poisson", "bernoulli", "student_t"],
    "transform": [None, "log"],
    "noise_by": [None, "site"],
    "mean": ["constant", "parametric"],
    "levels": [None, "random", "fixed"],
    "outputs": [1, 2],
    "censored": [False, True],
    "method": ["exact", "hsgp", "vfe"],
    "inference": ["sample", "optimize"],
}
# Covering every pair with these too would triple the cases, so each meets a chosen few of the other features.
FURTHER_CASES = [
    {"likelihood": "weibull", "censored": True, "weights": True, "inference": "optimize"},
    {"likelihood": "tweedie", "method": "hsgp", "inference": "optimize"},
    {"likelihood": "hurdle_poisson", "levels": "random", "inference": "optimize"},
    {"likelihood": "ordinal", "weights": True, "inference": "optimize"},
    {"transform": "log", "weights": True, "inference": "optimize"},
    {"likelihood": "ordinal", "levels": "random"},
    {"likelihood": "ordinal", "method": "hsgp", "mean": "parametric", "inference": "optimize"},
    {"likelihood": "categorical", "method": "hsgp"},
    {"likelihood": "categorical", "method": "vecchia", "levels": "fixed", "inference": "optimize"},
    {"method": "vecchia", "transform": "log", "noise_by": "site"},
    {"method": "statespace", "transform": "log", "mean": "parametric", "noise_by": "site", "inference": "optimize"},
    {"method": "statespace", "likelihood": "poisson", "levels": "fixed"},
    {"method": "svgp", "likelihood": "bernoulli", "levels": "fixed", "inference": "optimize"},
    {"method": "svgp", "transform": "log", "inference": "optimize"},
    {"method": "additive", "transform": "log", "levels": "random"},
    {"method": "additive", "censored": True},
    {"method": "additive", "likelihood": "poisson", "levels": "random"},
    {"method": "additive", "likelihood": "bernoulli", "inference": "optimize"},
    {"outputs": 2, "correlated_noise": True, "method": "kronecker"},
    {"outputs": 2, "correlated_noise": True, "transform": "log", "levels": "fixed", "inference": "optimize"},
    {"levels": "areas", "method": "areas", "likelihood": "poisson"},
    {"levels": "areas", "transform": "log", "noise_by": "site", "inference": "optimize"},
]
PLAIN = {name: values[0] for name, values in FEATURES.items()} | {"weights": False, "correlated_noise": False}
CLASS_COUNTS = {"bernoulli": 2, "ordinal": 3, "categorical": 3}
ROWS = 36


def features_of(case):
    """Worked out here by hand, and so a check of `Statement.features`."""
    is_normal = case["likelihood"] == "normal" and not case["censored"]
    present = {
        Feature.OUTPUTS: case["outputs"] > 1,
        Feature.NOT_NORMAL: not is_normal,
        Feature.LINK: case["likelihood"] in ("poisson", "bernoulli"),
        Feature.NOISE_BY: case["noise_by"],
        Feature.MEAN_BY: case["levels"] == "fixed",
        Feature.GIVEN_MEAN: case["mean"] == "parametric",
        Feature.MEAN_PARAMETERS: case["mean"] == "parametric",
        Feature.TRANSFORM: case["transform"],
    }
    return {feature for feature, is_present in present.items() if is_present}


def is_allowed(case):
    if case["censored"] and case["likelihood"] != "normal":  # The likelihood declares its own row data.
        return False
    # A basis takes no kernel across outputs. The method says so itself.
    return refusal_of(features_of(case)) is None and not (case["method"] == "hsgp" and case["outputs"] > 1)


def pairs_of(case):
    return set(combinations(((name, case[name]) for name in FEATURES), 2))


EVERY = [dict(zip(FEATURES, values, strict=True)) for values in product(*FEATURES.values())]


def covering_cases():
    """The further cases, and then greedily the case with the most pairs that no earlier one has."""
    options = [(case, pairs_of(case)) for case in EVERY if is_allowed(case)]
    cases = [PLAIN | case for case in FURTHER_CASES]
    missing = set().union(*(pairs for _, pairs in options)).difference(*map(pairs_of, cases))
    while missing:
        case, pairs = max(options, key=lambda option: len(option[1] & missing))
        cases.append(case)
        missing -= pairs
    return cases


def name_of(case):
    return "-".join(str(key if value is True else value) for key, value in case.items() if value != PLAIN[key])


def line(X, level, slope):
    return level + slope * X[:, 0]


def arguments(case):
    """X, y and the options of `gp.build`."""
    rng = np.random.default_rng(1)
    X = pd.DataFrame({"t": np.linspace(0, 6, ROWS), "site": np.resize(["a", "b", "c"], ROWS)})
    f = np.outer(np.sin(X["t"]) + X["site"].map({"a": 0.0, "b": 0.3, "c": -0.2}), [1.0, 0.8])[:, : case["outputs"]]
    y = {
        "poisson": lambda: rng.poisson(np.exp(1.5 + f)),
        "hurdle_poisson": lambda: (1 + rng.poisson(np.exp(1.5 + f))) * (rng.random(f.shape) > 0.2),
        "weibull": lambda: np.exp(f) * rng.weibull(3, f.shape),
        "tweedie": lambda: rng.gamma(2 * rng.poisson(3 * np.exp(f)), 0.2),
        "bernoulli": lambda: (2 * f + rng.logistic(size=f.shape) > 0) * 1,
        "ordinal": lambda: np.digitize(2 * f + rng.logistic(size=f.shape), [-0.8, 0.8]),
        "categorical": lambda: np.digitize(2 * f + rng.logistic(size=f.shape), [-0.8, 0.8]),
    }.get(case["likelihood"], lambda: f + rng.normal(0, 0.3, f.shape))()
    options = {name: case[name] for name in ("likelihood", "transform", "noise_by", "method")}
    if case["censored"]:
        limit = 0.4 if case["likelihood"] == "weibull" else -0.7
        options["censored"], y = y < limit, np.maximum(y, limit)
    if case.get("weights"):
        options["weights"] = np.resize([1.0, 2.0], ROWS)
    if case["mean"] == "parametric":
        options["mean"] = gp.Mean(line, **dict.fromkeys(["level", "slope"], gp.Prior("Normal", mu=0, sigma=1)))
    if case["levels"] == "fixed":
        options["mean_by"] = "site"
    options["kernel"] = "se + categorical(columns=site)" if case["levels"] == "random" else "se"
    if case["levels"] == "areas":
        areas = gp.BYM2([("a", "b"), ("b", "c"), ("c", "without rows")], columns="site")
        options["kernel"] = areas + (gp.Linear() if case["method"] == "areas" else gp.SquaredExponential())
    if case.get("correlated_noise"):
        options["correlated_noise"] = True
    if case["method"] == "statespace":
        options["kernel"] = "matern32"
    if case["method"] == "additive":
        options["kernel"] = "additive"
    y = pd.DataFrame(np.exp(y) if case["transform"] else y, columns=["y", "z"][: case["outputs"]])
    return X if case["levels"] or case["noise_by"] else X[["t"]], y if case["outputs"] > 1 else y["y"], options


def fitted(model, case):
    if case["inference"] == "optimize":
        return model.optimize(objective="map", progress=False)
    return model.sample(draws=300, chains=2, target_accept=0.9, seed=1, progress=False)


@pytest.fixture(scope="module", params=covering_cases(), ids=name_of)
def case(request):
    return request.param


@pytest.fixture(scope="module")
def fit(case):
    X, y, options = arguments(case)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gp.FitWarning)
        return fitted(gp.build(X, y, **options), case)


def check_draws_against_predictions(fit, new):
    predicted = fit.predict(new, scale="response", prob=0.5)
    draws = fit.draw(new, 4000, seed=1, scale="response").reshape(4000, -1)
    for end, share in (("lower", 0.25), ("upper", 0.75)):
        np.testing.assert_allclose(np.mean(draws <= predicted[end].to_numpy(), axis=0), share, atol=0.04)


def check_functions_against_predictions(fit, new):
    predicted = fit.predict(new, scale="response", prob=0.5)
    functions = fit.functions(300, seed=1, scale="response")
    values = functions(new).reshape(300, -1)
    inside = (values >= predicted["lower"].to_numpy()) & (values <= predicted["upper"].to_numpy())
    assert functions.error < 0.1 and inside.mean() == pytest.approx(0.5, abs=0.1)
    effect = fit.effect("t", {name: [values[0]] for name, values in new.items()}, draws=300)
    first = predicted[:: len(new)]
    np.testing.assert_allclose((effect["mean"].to_numpy() - first["mean"]) / first["sd"], 0, atol=0.25)


def check_components_add_up(fit, new, case):
    total = sum(table["mean"] for table in fit.components(new).values())
    whole = fit.predict(new, scale="transformed" if case["transform"] else "latent")
    np.testing.assert_allclose(total, whole["mean"], atol=1e-8)


def check_densities_against_intervals(fit, new, case):
    """The density in the user's units must put half its mass in the 50% interval."""
    point = new[:1].assign(**{"output": "y"} if case["outputs"] > 1 else {})
    marks = {"censored": False} if case["censored"] else {}
    predicted = fit.predict(point, noise=True, prob=0.5).iloc[0]

    def densities(values):
        return np.exp(fit.log_density(point.loc[point.index.repeat(len(values))], values, **marks).to_numpy())

    if case["likelihood"] in ("poisson", "hurdle_poisson", *CLASS_COUNTS):
        values = np.arange(CLASS_COUNTS.get(case["likelihood"], 80))
        chances = densities(values)
        assert chances.sum() == pytest.approx(1, abs=0.005)
        assert chances @ values == pytest.approx(predicted["mean"], rel=0.02)
        if case["likelihood"] in ("ordinal", "categorical"):
            np.testing.assert_allclose(fit.predict(point, scale="response")["mean"], chances, atol=0.01)
        return
    nodes, weights = special.roots_legendre(12)
    half = (predicted["upper"] - predicted["lower"]) / 2
    assert half * weights @ densities(predicted["lower"] + half * (1 + nodes)) == pytest.approx(0.5, abs=0.01)
    if case["censored"]:
        below = fit.log_density(point, [predicted["lower"]], censored=True)
        assert np.exp(below.iloc[0]) == pytest.approx(0.25, abs=0.01)


def check_scores(fit, case):
    X, y, options = arguments(case)
    if case["inference"] == "sample":
        idata = fit.compute_log_likelihood()
        ours, theirs = posterior_of(fit).loo(), az.loo(idata, pointwise=True)
        terms = np.asarray(theirs.loo_i if hasattr(theirs, "loo_i") else theirs.elpd_i)
        # We mend the other rows, and ArviZ does not. Its k differs a little, as it judges the chains by other values.
        unmended = from_terms(idata["log_likelihood"]["y"].to_numpy().reshape(-1, terms.size))
        reliable = np.maximum(theirs.pareto_k.to_numpy(), unmended.pareto_k) < ours.good_k
        assert terms[reliable].sum() == pytest.approx(ours.elpd[reliable].sum(), abs=0.5)
        assert terms.sum() == pytest.approx(ours.elpd.sum(), abs=0.5 + 0.5 * np.sum(~reliable))
    assert stats.kstest(fit.check().pit, "uniform").pvalue > 0.01
    if not case["transform"]:
        return
    # Logging y by hand is the same model, but for the Jacobian.
    by_hand = fitted(gp.build(X, np.log(y), **options | {"transform": None}), case)
    powers = np.reshape(options.get("weights", 1.0), (-1, 1)) * ~options.get("censored", np.False_)
    jacobian = -np.sum(np.log(y).to_numpy().reshape(ROWS, -1) * powers)
    elpds = [posterior_of(each).loo().elpd.sum() for each in (fit, by_hand)]
    assert elpds[0] == pytest.approx(elpds[1] + jacobian, abs=0.5)
    if case["inference"] == "sample" and case["likelihood"] == "normal":
        assert fit.log_evidence().value == pytest.approx(by_hand.log_evidence().value + jacobian, abs=0.3)
    elif len(fit.optima):
        heights = [each.optima["log_marginal_likelihood"][0] for each in (fit, by_hand)]
        assert heights[0] == pytest.approx(heights[1] + jacobian, abs=0.01)


def check_rankings(fit, case):
    if not posterior_of(fit).specification.conjugate:
        return
    if case["method"] == "svgp":  # It lists no optima.
        return
    X, y, options = arguments(case)
    table = gp.compare(X, y, {"only": options}, rank_by="likelihood", seed=1, progress=False).table
    best = gp.build(X, y, **options).optimize(seed=1, progress=False).optima["log_marginal_likelihood"][0]
    assert table["log_likelihood"].iloc[0] == pytest.approx(best, abs=0.01)


def check_copies_and_the_command(fit, new, case, folder):
    predicted = fit.predict(new, noise=True, scale="response")
    fit.save(folder / "fit.nc")
    for other in (gp.load(folder / "fit.nc", {"mean": line}), copy.deepcopy(fit)):
        pd.testing.assert_frame_equal(other.predict(new, noise=True, scale="response"), predicted, rtol=1e-9)
        np.testing.assert_allclose(posterior_of(other).loo().elpd, posterior_of(fit).loo().elpd, rtol=1e-9)
    if case["mean"] == "constant":  # The command cannot be given a function.
        new.to_csv(folder / "new.csv", index=False)
        main(["predict", str(folder / "fit.nc"), str(folder / "new.csv"), "--noise", "--out", str(folder / "out.csv")])
        np.testing.assert_allclose(pd.read_csv(folder / "out.csv")["upper"], predicted["upper"], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning", "ignore:Estimated shape parameter")  # the runs are short
def test_routes_to_the_same_number_agree(case, fit, tmp_path):
    new = arguments(case)[0].iloc[[4, 18, 29]].reset_index(drop=True).assign(t=lambda table: table["t"] + 0.05)
    check_draws_against_predictions(fit, new)
    check_functions_against_predictions(fit, new)
    check_components_add_up(fit, new, case)
    check_densities_against_intervals(fit, new, case)
    check_scores(fit, case)
    check_rankings(fit, case)
    check_copies_and_the_command(fit, new, case, tmp_path)
    check_plain_model(fit.model)
    assert fit.plot().axes and gp.plots.calibration(fit).axes
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")
@pytest.mark.parametrize(
    "changes",
    [{"transform": "log"}, {"method": "statespace"}],
    ids=name_of,
)
def test_the_ranking_by_folds_agrees_with_refitting_by_hand(changes):
    X, y, options = arguments(PLAIN | changes)
    # Default priors follow the rows that are fitted. Stated ones are the same model in each fold.
    prior = gp.Prior("LogNormal", mu=0, sigma=0.7)
    options |= {"kernel": gp.Matern32(lengthscale=prior, amplitude=prior), "noise": prior, "mean": 0.0}
    halves = np.arange(ROWS) % 2
    table = gp.compare(X, y, {"only": options}, rank_by=gp.KFold(2, groups=halves), seed=1, progress=False).table
    by_hand = 0.0
    for held_out in (halves == 0, halves == 1):
        refitted = fitted(gp.build(X[~held_out], y[~held_out], **options), PLAIN)
        by_hand += refitted.log_density(X[held_out], y[held_out]).sum()
    assert table["elpd_cv"].iloc[0] == pytest.approx(by_hand, abs=0.5)


REFUSED = {refusal: case for case in reversed(EVERY) if (refusal := refusal_of(features_of(case)))}


@pytest.mark.parametrize("refusal", REFUSED, ids=lambda refusal: f"{refusal.first.name}-{refusal.second.name}")
def test_what_the_table_rules_out_is_refused_with_its_remedy(refusal):
    X, y, options = arguments(REFUSED[refusal])
    with pytest.raises(gp.InputError) as error:
        gp.build(X, y, **options)
    assert str(error.value).endswith(refusal.remedy)


def test_the_manual_lists_every_refusal():
    tool = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "tools" / "refusals.py"))
    text = tool["PAGE"].read_text(encoding="utf-8")
    assert tool["page"]() == text, "Run python docs/tools/refusals.py"
    assert len(text.split("| This | Does not go with")[1].split("\n\n")[0].splitlines()) == 2 + len(REFUSALS)
