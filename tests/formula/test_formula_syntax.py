"""Formulas read as R reads them, and are never evaluated."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gp_ppl as gp
from gp_ppl.api.formula_data import is_formula
from gp_ppl.formula.expressions import quoted
from gp_ppl.formula.syntax import parse_formula


@pytest.mark.parametrize(
    ("text", "expanded"),
    [
        ("y~a*b", "y ~ a + b + a:b"),
        ("y ~ a*b*c - a:b:c", "y ~ a + b + a:b + c + a:c + b:c"),
        ("y ~ (a + b + c)^2", "y ~ a + b + c + a:b + a:c + b:c"),
        ("y ~ a/b", "y ~ a + a:b"),
        ("y ~ a:b + b:a + a + a", "y ~ a:b + a"),
        ("y ~ x - 1", "y ~ 0 + x"),
        ("y ~ -1 + x", "y ~ 0 + x"),
        ("y ~ 1", "y ~ 1"),
        ("y ~ (1|a/b)", "y ~ (1 | a) + (1 | a:b)"),
        ("y ~ (t|g) + (0 + z||h)", "y ~ (1 + t | g) + (0 + z || h)"),
        ("y ~ poly(x, 3)", "y ~ x + I(x^2) + I(x^3)"),
        ("y ~ te(x, z)", "y ~ s(x) + s(z) + ti(x, z)"),
        ("y ~ s(x,k=20,by=g)", "y ~ s(x, by=g, k=20)"),
        ("`a b` ~ np.log(`c``d` + 1) + C(g)", "`a b` ~ log(`c``d` + 1) + factor(g)"),
        ("y ~ . - id - z", "y ~ . - id - z"),
        ("y ~ periodic(date, period=1y) * se(date)", "y ~ periodic(date, period=1y) * se(date)"),
    ],
)
def test_terms_expand_as_in_r(text, expanded):
    assert str(parse_formula(text)) == expanded
    assert parse_formula(expanded) == parse_formula(text)


def test_kernels_take_their_columns_and_arguments():
    (kernel,) = parse_formula("y ~ matern32(lon, `the lat`, sphere=true, by=`sea area`)").kernels
    assert repr(kernel) == repr(gp.Matern32(columns=["lon", "the lat"], sphere=True, by="sea area"))


ARITHMETIC = st.recursive(
    st.sampled_from(["a", "b", "2", "0.5"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([" + ", " - ", " * ", " / "]), inner).map("".join),
        inner.map("({})".format),
        inner.map("(-({}))".format),
        inner.map("({})**2".format),
    ),
    max_leaves=8,
)


@given(ARITHMETIC)
def test_arithmetic_agrees_with_pandas_and_with_its_own_text(text):
    import pandas as pd

    table = pd.DataFrame({"a": [1.3, -2.7], "b": [0.41, 5.9]})
    (expression,) = parse_formula(f"y ~ I(a + {text})").terms[1].variables
    values = expression.at(lambda name: table[name].to_numpy())
    if np.isfinite(values).all() and np.abs(values).max() < 1e9:
        with np.errstate(all="ignore"):
            np.testing.assert_allclose(values, table.eval(f"a + {text}", engine="python"), rtol=1e-9, atol=1e-9)
    assert parse_formula(f"y ~ {expression}").terms[1].variables == (expression,)


@given(st.text(min_size=1, max_size=12))
def test_any_name_can_be_written(name):
    assert parse_formula(f"y ~ {quoted(name)}").columns() == [name]


@given(st.text("yxs01~+-*:/|()^,.=` ", max_size=16))
def test_any_text_is_read_or_refused_clearly(text):
    try:
        formula = parse_formula("y ~ " + text)
    except gp.InputError:
        return
    assert str(parse_formula(str(formula))) == str(formula)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ lgo(x)", "Did you mean 'log'"),
        ("y ~ matern23(x)", "Did you mean 'matern"),
        ("y ~ __import__('os')", "Unknown function '__import__'"),
        ("y ~ x^2", r"write I\(x\^2\)"),
        ("y ~ s(x):g", r"s\(x, by=g\)"),
        ("y ~ s(x, bs=cr)", "Unknown argument of s"),
        ("y ~ body mass", "backticks"),
        ("y | trials(n) ~ x", 'trials="n"'),
        ("cbind(a, b) ~ x", 'trials="n"'),
        ("y ~ se(log(x))", "plain columns"),
        ("y ~ (x", r"expected '\)'"),
        ("y ~ " + "(" * 40 + "x" + ")" * 40, "brackets deep"),
    ],
)
def test_errors_name_the_remedy(text, message):
    with pytest.raises(gp.InputError, match=message):
        parse_formula(text)


def test_a_path_with_a_tilde_stays_a_path():
    assert not any(is_formula(path, "y") for path in ("~/data", "runs/old~1", r"C:\PROGRA~1\data"))
    assert is_formula("y ~ a/b", "~/data") and is_formula("I(y/2) ~ x", "folder") and is_formula(["y ~ x"], None)
