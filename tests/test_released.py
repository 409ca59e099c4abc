"""Programs written against a release keep working. Additions are free."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from fixtures import surface

import gp_ppl as gp

RELEASES = {commit: json.loads(surface.pinned(commit).read_text()) for commit in ("548a69c", "25f0f0e")}
# Defaults of the first release that changed on purpose, and to what.
NEW_DEFAULTS = {
    ("plots.surface", "columns"): "None",  # still the first two, now passing over columns of levels
    **{(name, "kernel"): "None" for name in ("build", "fit", "GPRegressor")},
    ("compare", "rank_by"): "'auto'",
    "compare --rank-by": "auto",
}
FIT_OPTIONS = [
    name for call in ("build", "Model.sample") for name, *_ in RELEASES["548a69c"]["signatures"][call]
]  # what `gp.fit` took through **
GATHERED = [("LocallyPeriodic", "decay"), ("RationalQuadratic", "alpha")]  # keywords that ** now takes in


@pytest.fixture(scope="module")
def instances():
    return surface.objects()


@pytest.fixture(params=RELEASES)
def released(request):
    return RELEASES[request.param]


def test_names(released):
    assert set(released["names"]) <= set(surface.names())
    assert issubclass(gp.InputError, ValueError) and issubclass(gp.FitWarning, UserWarning)


def test_attributes(instances, released):
    lost = {kind: set(names) - set(surface.public(instances[kind])) for kind, names in released["attributes"].items()}
    assert {kind: names for kind, names in lost.items() if names} == {}


def breaks(function, released, present):
    """How a call that once worked could now fail, or mean something else."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(present)}
    kinds = {kind for _, kind, _ in present}
    for place, (name, kind, default) in enumerate(released):
        if kind.startswith("VAR_"):
            # What ** once gathered may now be listed by name.
            own = getattr(getattr(gp, function, None), "hyperparameters", [None])
            gathered = FIT_OPTIONS if function == "fit" else ["separate", *own]
            if kind not in kinds and not set(gathered) <= now.keys():
                yield f"{function} takes no *{name}"
        elif name not in now:
            if not (kind == "KEYWORD_ONLY" and "VAR_KEYWORD" in kinds and (function, name) in GATHERED):
                yield f"{function} lost {name}"
        elif kind != "KEYWORD_ONLY" and now[name][:2] != (place, kind):
            yield f"{function} moved {name}"
        elif default is not None and now[name][2] not in (default, NEW_DEFAULTS.get((function, name), default)):
            yield f"{function} has {name}={now[name][2]} for {default}"
    for name in now.keys() - {name for name, _, _ in released}:
        if now[name][2] is None and not now[name][1].startswith("VAR_"):
            yield f"{function} requires {name}"


@pytest.mark.parametrize(
    ("family", "name"), [("Matern", "nu"), ("RationalQuadratic", "alpha"), ("LocallyPeriodic", "decay")]
)
def test_kernels_show_their_own_arguments(family, name):
    assert {name, "lengthscale", "separate"} <= {each for each, _, _ in surface.arguments(getattr(gp, family))}


def test_arguments_keep_their_order_and_defaults(instances, released):
    present = surface.signatures(instances)
    assert [b for name, then in released["signatures"].items() for b in breaks(name, then, present.get(name, []))] == []


@pytest.mark.parametrize(("family", "name"), GATHERED)
def test_gathered_keywords_are_still_taken(family, name):
    assert f"{name}=3" in repr(getattr(gp, family)(**{name: 3}))


def test_a_break_would_be_noticed():
    def released(a, b=1, *, c=2, d=3): ...
    def present(e, a, b=1, *, c=5): ...

    found = breaks("f", surface.arguments(released), surface.arguments(present))
    assert list(found) == ["f moved a", "f moved b", "f has c=5 for 2", "f lost d", "f requires e"]


def test_command_flags(released):
    present = surface.flags()
    for flag, then in released["flags"].items():
        now = present[flag]
        if flag.endswith(" --y"):  # it may now be repeated, for several outputs
            now["takes"][0] = then["takes"][0]
        assert now["takes"] == then["takes"] and now["required"] <= then["required"], flag
        assert now["default"] in (then["default"], NEW_DEFAULTS.get(flag, then["default"])), flag
        assert now["choices"] is None or set(then["choices"]) <= set(now["choices"]), flag
    commands = {flag.split()[0] for flag in released["flags"]}
    added = present.keys() - released["flags"].keys()
    assert [flag for flag in added if flag.split()[0] in commands and present[flag]["required"]] == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gp_ppl.FitWarning")
def test_classes_written_by_the_released_manual(tmp_path):
    """In a process of its own, because defining a class registers it."""
    program = Path(surface.__file__).with_name("extending_25f0f0e.py")
    finished = subprocess.run([sys.executable, program], cwd=tmp_path, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


def test_the_readers_released_import_path():
    from gp_ppl.inputs.tables import ReadWarning, read_table

    assert (ReadWarning, read_table) == (gp.ReadWarning, gp.read_table)
