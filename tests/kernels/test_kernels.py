import numpy as np
import pytest
from helpers import kernel_matrix, regression_of, wiggly
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special
from sklearn.gaussian_process import kernels as sk

import gp_ppl as gp
from gp_ppl.kernels import profiles
from gp_ppl.kernels.families.periodic import log_harmonic_variances
from gp_ppl.kernels.text import as_kernel
from gp_ppl.native.exponential import decay

X1, X3 = wiggly(25)[0], wiggly(25, 3)[0]
LENGTHS = [0.7, 1.3, 2.1]
RADIAL = [
    profiles.SQUARED_EXPONENTIAL,
    profiles.MATERN12,
    profiles.MATERN32,
    profiles.MATERN52,
    profiles.RATIONAL_QUADRATIC,
]


def correlation(profile, alpha, r):
    value, slope, by_alpha = np.zeros((3, 1))
    profiles.correlate(profile, alpha, np.array([r**2]), value, slope, by_alpha)
    return value[0]


@pytest.mark.parametrize(
    ("ours", "theirs", "X"),
    [
        (gp.SquaredExponential(LENGTHS, 2), 4 * sk.RBF(LENGTHS), X3),
        (gp.SquaredExponential(0.8, 2, isotropic=True), 4 * sk.RBF(0.8), X3),
        (gp.Matern12(LENGTHS, variance=3), 3 * sk.Matern(LENGTHS, nu=0.5), X3),
        (gp.Matern32(LENGTHS, 1), sk.Matern(LENGTHS, nu=1.5), X3),
        (gp.Matern52(LENGTHS, 1), sk.Matern(LENGTHS, nu=2.5), X3),
        (gp.RationalQuadratic(1.2, 1, alpha=0.78), sk.RationalQuadratic(1.2, 0.78), X3),
        (gp.Periodic(1.3, 2, period=1.7), 4 * sk.ExpSineSquared(1.3, 1.7), X1),
        (gp.LocallyPeriodic(1.3, 2, period=1.7, decay=3), 4 * sk.ExpSineSquared(1.3, 1.7) * sk.RBF(3), X1),
        (gp.Linear(2, center=0), 4 * sk.DotProduct(0), X3),
        (gp.Constant(3), sk.ConstantKernel(9), X1),
        (gp.Features(lambda X: X, 2), 4 * sk.DotProduct(0), X3),
        (
            (gp.SquaredExponential(1, 2) + gp.Linear(0.5, center=0)) * gp.Periodic(0.9, period=2),
            (4 * sk.RBF(1) + 0.25 * sk.DotProduct(0)) * sk.ExpSineSquared(0.9, 2),
            X1,
        ),
        (gp.Matern32(1, 2) * gp.SquaredExponential(2, variance=9), 36 * sk.Matern(1, nu=1.5) * sk.RBF(2), X1),
    ],
    ids=lambda value: "" if isinstance(value, np.ndarray | sk.Kernel) else str(value),
)
def test_values_match_scikit_learn(ours, theirs, X):
    np.testing.assert_allclose(kernel_matrix(ours, X, X[:7] + 0.1), theirs(X, X[:7] + 0.1), rtol=1e-11, atol=1e-12)


def test_columns_choose_inputs_and_linear_is_centred():
    X = X3 + np.array([1e3, -50, 0])
    found = kernel_matrix("se(lengthscale=1, amplitude=1, columns=1) + linear(amplitude=2, columns=x0)", X)
    centred = X[:, 0] - X[:, 0].mean()
    np.testing.assert_allclose(found, sk.RBF(1)(X[:, [1]]) + 4 * np.outer(centred, centred), atol=1e-10)


def test_periodic_on_two_inputs_is_a_product_and_a_covariance():
    X = wiggly(60, 2)[0]
    found = kernel_matrix(gp.Periodic([0.8, 1.1], 1, period=[1.5, 2.5]), X)
    np.testing.assert_allclose(
        found, sk.ExpSineSquared(0.8, 1.5)(X[:, :1]) * sk.ExpSineSquared(1.1, 2.5)(X[:, 1:]), atol=1e-12
    )
    assert np.linalg.eigvalsh(found).min() > -1e-10


@given(st.floats(0, 79))
def test_decay_is_the_exponential(x):
    assert decay(x) == pytest.approx(np.exp(-x), rel=2e-14, abs=0)


@pytest.mark.parametrize("profile", RADIAL)
@pytest.mark.parametrize("r", [0.3, 1.0, 2.5])
def test_spectral_density_rebuilds_its_kernel(profile, r):
    def density(omega):
        return np.exp(profiles.log_spectral_density(profile, 1.7, 1, omega**2)[0])

    rebuilt = integrate.quad(density, 0, np.inf, weight="cos", wvar=r)[0] / np.pi
    assert rebuilt == pytest.approx(correlation(profile, 1.7, r), abs=1e-7)


@pytest.mark.parametrize("profile", RADIAL)
@pytest.mark.parametrize("inputs", [2, 3])
def test_spectral_density_marginalises_to_one_input_fewer(profile, inputs):
    def density(dimensions, s):
        return np.exp(profiles.log_spectral_density(profile, 0.9, dimensions, s)[0])

    marginal = integrate.quad(lambda omega: density(inputs, 0.8 + omega**2), 0, np.inf)[0] / np.pi
    assert marginal == pytest.approx(density(inputs - 1, 0.8), rel=1e-7)


@given(st.floats(0.02, 20))
def test_harmonic_variances_are_bessel_functions(lengthscale):
    expected = special.ive(np.arange(12), lengthscale**-2) * np.r_[1, [2] * 11]
    np.testing.assert_allclose(np.exp(log_harmonic_variances(lengthscale, 12)[0]), expected, rtol=1e-9)


@pytest.mark.parametrize("profile", RADIAL)
@pytest.mark.parametrize("width", [0.05, 1.0, 3.0])
def test_boundary_loss_is_what_the_sines_lack(profile, width):
    odd = np.arange(1, 20_000 if profile in RADIAL[1:4] else 200, 2)
    held = (
        sum(np.exp(profiles.log_spectral_density(profile, 2.0, 1, (j * np.pi / width) ** 2)[0]) for j in odd)
        * 2
        / width
    )
    assert np.exp(profiles.log_boundary_loss(profile, 2.0, width)[0]) == pytest.approx(1 - held, abs=1e-4)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("se", ["lengthscale", "amplitude", "noise"]),
        ("rq(lengthscale=1)", ["alpha", "amplitude", "noise"]),
        (
            "se * periodic",
            ["se_lengthscale", "periodic_lengthscale", "periodic_period", "se_amplitude", "noise"],
        ),
        ("se + se", ["se_lengthscale", "se_2_lengthscale", "se_amplitude", "se_2_amplitude", "noise"]),
        ("(linear + constant(name=c)) * se", ["se_lengthscale", "linear_amplitude", "c_amplitude", "noise"]),
    ],
)
def test_hyperparameter_names(text, names):
    assert [p.name for p in regression_of(*wiggly(10), text).covariance.hyperparameters.free] == names


def test_text_round_trips():
    text = 'linear + se(lengthscale=[1, Gamma(alpha=2.0, beta=0.001)], columns=["a ""b", 1])'
    text += " * (periodic(period=7d) + rq(alpha=0.5))"
    assert str(as_kernel(text)) == text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("matren32", "Did you mean 'matern32'"),
        ("se(lenghtscale=1)", "Did you mean 'lengthscale'"),
        ("se +", "expected a kernel's name"),
        ("se(lengthscale=-1)", "positive"),
        ("periodic(period=3parsec)", "duration"),
        ("__import__('os')", "Cannot read"),
        ("(" * 40 + "se" + ")" * 40, "nest"),
        ("se+" * 4000 + "se", "characters"),
        ("*".join(["(se+rq)"] * 20), "more than 256"),
        ("se(amplitude=Gamma(alpha=2, beta=1)) * rq(amplitude=2)", "one amplitude"),
        ("periodic(period=1y)", "holds numbers, not dates"),
        ("se(columns=z)", "Unknown column 'z'"),
        ("se(lengthscale=[1, 2])", "needs 1"),
    ],
    ids=lambda value: value[:25],
)
def test_bad_text_is_explained(text, message):
    with pytest.raises(gp.InputError, match=message):
        gp.build(*wiggly(10), text)


PIECES = "se rq linear periodic radial polynomial ( ( ) ) [ ] + * , = = lengthscale period columns name"
VALUES = [
    "1",
    "0",
    "-2",
    "1e999",
    "7d",
    "x",
    "none",
    "true",
    "[1]",
    "[[1]]",
    "'a/b'",
    '""',
    "Gamma(alpha=1,beta=1)",
    "Gamma(alpha=x,beta=[1,2])",
]
KEYS = [
    "lengthscale",
    "period",
    "columns",
    "name",
    "amplitude",
    "variance",
    "isotropic",
    "center",
    "width",
    "degree",
    "count",
    "alpha",
]


@given(
    st.text(max_size=30)
    | st.lists(st.sampled_from(PIECES.split() + VALUES), max_size=12).map(" ".join)
    | st.builds(
        "{}({}={})".format,
        st.sampled_from(PIECES.split()[:6]),
        st.sampled_from(KEYS),
        st.sampled_from(VALUES),
    )
)
@settings(max_examples=1500)
def test_any_text_gives_a_model_or_an_input_error(text):
    try:
        model = gp.build(X1, X1[:, 0], text)
    except gp.InputError as error:
        assert str(error)
    else:
        assert model.formula or str(as_kernel(str(model.kernel))) == str(model.kernel)
