"""Every public function, class and method has a NumPy docstring that names its parameters, and its examples run."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import gp_ppl as gp

surface = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "tools" / "surface.py"))
NAMED = {name: value for objects in surface["pages"]().values() for name, value in objects.items()}
PUBLIC = NAMED | {f"{name}.{k}": v for name, value in NAMED.items() for k, v in surface["members"](value).items()}
MAIN = "fit build compare search forecast load marginal_likelihood latent Prior Kernel Model.sample Fit.predict"


def docstring(value):
    """A class does not inherit its own."""
    return inspect.cleandoc(vars(value)["__doc__"] or "") if inspect.isclass(value) else inspect.getdoc(value) or ""


def sections(value):
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring(value), flags=re.MULTILINE)
    return {"": parts[0]} | dict(zip(parts[1::2], parts[2::2], strict=True))


def described(section):
    """The names of the entries that have an indented description."""
    heads = re.findall(r"^(\S[^:\n]*)(?::.*)?\n +\S", section, re.MULTILINE)
    return {name.strip(" *") for head in heads for name in head.split(",")}


def test_the_reference_holds_every_public_name():
    assert {f"gp.{name}" for name in gp.__all__} - NAMED.keys() == {"gp.plots"}
    assert {"gp.Fit.predict", "gp.Fit.idata", "gp.plots.curve", "gp.GPRegressor.fit", "MarginalGP.loo"} <= PUBLIC.keys()


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name):
    value = PUBLIC[name]
    found, parameters = sections(value), surface["signature"](value).parameters
    assert found[""].strip().endswith((".", ":")) or "\n" in found[""].strip(), "it does not say what it does"
    documented = described(found.get("Parameters", ""))
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):  # which may be described by the names that it takes
        named = {p.name for p in parameters.values() if p.kind is not p.VAR_KEYWORD}
        assert named <= documented
    else:
        assert documented == set(parameters)
    if inspect.isroutine(value) and not surface["is_property"](value):
        assert ("Returns" in found) == (inspect.signature(value).return_annotation is not None)


@pytest.mark.parametrize("name", MAIN.split())
def test_the_main_names_have_an_example(name):
    assert ">>>" in sections(PUBLIC[f"gp.{name}"]).get("Examples", "")


@pytest.mark.parametrize("function", [gp.fit, gp.compare, gp.search])
def test_options_are_named_in_the_signature(function):
    assert {"method", "mean", "noise", "draws", "chains", "seed"} <= inspect.signature(function).parameters.keys()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")  # examples are short
@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if ">>>" in docstring(value)])
def test_example(name, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(docstring(PUBLIC[name]), {"gp": gp, "np": np}, name, None, 0)
    runner, report = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE), []
    failed = runner.run(example, out=report.append).failed
    pyplot.close("all")
    assert not failed, "".join(report)
