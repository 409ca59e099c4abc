"""The features of a model, and the uses of it, that cannot go together.

The manual's table is made from this one.
"""

from collections.abc import Collection
from enum import Enum
from typing import NamedTuple

from gp_ppl.errors import InputError


class Feature(Enum):
    """Each value is the feature's name in a sentence."""

    ON_DISK = "data on disk"
    OUTPUTS = "several outputs"
    OUTPUT_NOISES = "several outputs, which have a noise each"
    Y_ERROR = "y_error"
    WEIGHTS = "weights"
    OFFSET = "offset"
    LIMITS = "y_upper or entry"
    NOT_NORMAL = "censoring, or a likelihood other than normal"
    NO_NOISE = "a likelihood without a noise"
    LINK = "a likelihood with a link, or for whole numbers"
    CATEGORICAL = "the categorical likelihood"
    NOISE = "noise or noise_variance"
    NOISE_BY = "noise_by"
    CORRELATED_NOISE = "correlated_noise"
    ONE_OUTPUT = "one output"
    MEAN_BY = "mean_by"
    GIVEN_MEAN = "a mean that is a number or a function"
    MEAN_PARAMETERS = "a gp.Mean"
    TRANSFORM = "transform"
    SVGP = "SVGP"
    OTHER_METHOD = "a method other than exact or Kronecker"
    IN_MEMORY_METHOD = "a method other than additive, HSGP or inducing points"
    ROW_DATA = "values for each row, such as y_error or weights"
    LEVELS_WITHOUT_FORMULA = "columns of levels, without a formula"
    COMPUTED_RESPONSE = "a response that the formula computes"
    FOLDS = "cross-validation by folds"
    SENSITIVITY = "the sensitivity table"
    PLAIN_PYMC = "a plain PyMC model, from to_pymc"


class Refusal(NamedTuple):
    """Two features, why they do not go together, and what to do. A cause may leave a name for `refuse` to fill in."""

    first: Feature
    second: Feature
    cause: str
    remedy: str


_LOAD = "Load them into memory."
_ESTIMATED = 'Use mean="constant" or "linear".'
_NOISE_FORMULA = 'Give the noise a formula instead, such as "noise ~ site".'
_AUTO = 'Use method="auto".'

REFUSALS = (
    Refusal(
        Feature.ON_DISK,
        Feature.NOT_NORMAL,
        "Data on disk take the normal likelihood.",
        'Load them into memory and use method="svgp".',
    ),
    Refusal(Feature.ON_DISK, Feature.NOISE_BY, "Data on disk take no noise_by.", _LOAD),
    Refusal(Feature.ON_DISK, Feature.MEAN_PARAMETERS, "Data on disk take no mean with parameters.", _LOAD),
    Refusal(
        Feature.ON_DISK,
        Feature.TRANSFORM,
        "Data on disk take no transform.",
        "Transform y in the table, or load it into memory.",
    ),
    Refusal(
        Feature.ON_DISK,
        Feature.SVGP,
        'Data on disk take method="hsgp", or "vfe" with optimize.',
        "For SVGP, load them into memory.",
    ),
    Refusal(
        Feature.ON_DISK,
        Feature.IN_MEMORY_METHOD,
        "The {method} method needs every row in memory.",
        'Load them, or use method="auto".',
    ),
    Refusal(Feature.ON_DISK, Feature.ROW_DATA, "Data on disk take no {argument}.", _LOAD),
    Refusal(
        Feature.ON_DISK,
        Feature.LEVELS_WITHOUT_FORMULA,
        "Without a formula, data on disk take no columns of levels.",
        "Write one, or load them into memory.",
    ),
    Refusal(
        Feature.ON_DISK,
        Feature.COMPUTED_RESPONSE,
        "Data on disk take a plain column as the response.",
        "Add it to the table.",
    ),
    Refusal(Feature.ON_DISK, Feature.FOLDS, "Cross-validation by folds needs every row in memory.", "Use LOO."),
    Refusal(
        Feature.ON_DISK,
        Feature.SENSITIVITY,
        "Sensitivity needs every row in memory.",
        "Fit a sample of the data, or see Fit.check.",
    ),
    Refusal(
        Feature.ON_DISK,
        Feature.PLAIN_PYMC,
        "A plain PyMC model holds all its rows.",
        "Load the data into memory, or use Model.pymc.",
    ),
    Refusal(
        Feature.OUTPUTS,
        Feature.NOISE_BY,
        "Several outputs have a noise each, and take no further noise_by.",
        "Drop it.",
    ),
    Refusal(Feature.OUTPUTS, Feature.MEAN_PARAMETERS, "Several outputs take no gp.Mean.", _ESTIMATED),
    Refusal(Feature.CATEGORICAL, Feature.MEAN_PARAMETERS, "A categorical likelihood takes no gp.Mean.", _ESTIMATED),
    Refusal(Feature.MEAN_BY, Feature.GIVEN_MEAN, "mean_by adds to an estimated mean.", _ESTIMATED),
    Refusal(Feature.NO_NOISE, Feature.NOISE, "A {likelihood} likelihood has no single noise level.", "Drop noise."),
    Refusal(Feature.WEIGHTS, Feature.NOISE_BY, "noise_by takes no weights.", _NOISE_FORMULA),
    Refusal(Feature.OFFSET, Feature.NOISE_BY, "noise_by takes no offset.", "Subtract it from y."),
    Refusal(
        Feature.CATEGORICAL,
        Feature.OFFSET,
        "A categorical likelihood has a GP for each class, and no single one for an offset.",
        "Drop it.",
    ),
    Refusal(
        Feature.LIMITS,
        Feature.TRANSFORM,
        "y_upper and entry are in the units of y, which a transform changes.",
        'Use likelihood="lognormal", or transform all of them yourself.',
    ),
    Refusal(Feature.NOT_NORMAL, Feature.NOISE_BY, 'noise_by needs likelihood="normal".', "Drop one of them."),
    Refusal(
        Feature.ONE_OUTPUT,
        Feature.CORRELATED_NOISE,
        "correlated_noise is between the outputs of a row.",
        "Give y a column for each output, or drop it.",
    ),
    Refusal(
        Feature.NOT_NORMAL,
        Feature.CORRELATED_NOISE,
        'correlated_noise needs likelihood="normal", without censoring, weights or an offset.',
        "Drop one of them.",
    ),
    Refusal(
        Feature.OTHER_METHOD,
        Feature.CORRELATED_NOISE,
        'correlated_noise takes method="exact" or "kronecker".',
        _AUTO,
    ),
    Refusal(Feature.LINK, Feature.TRANSFORM, "A {likelihood} likelihood models y as it is.", "Drop transform."),
    Refusal(
        Feature.Y_ERROR,
        Feature.TRANSFORM,
        "y_error is in the units of y, which a transform changes.",
        "Transform both yourself.",
    ),
    Refusal(Feature.SVGP, Feature.NOISE_BY, "SVGP cannot fit noise_by.", _AUTO),
    Refusal(Feature.SVGP, Feature.OUTPUT_NOISES, "SVGP cannot fit several outputs, which have a noise each.", _AUTO),
    Refusal(Feature.SVGP, Feature.MEAN_PARAMETERS, "SVGP cannot fit a gp.Mean.", _AUTO),
)


def refusal_of(features: Collection[Feature]) -> Refusal | None:
    """Return the first refusal that applies to a model with these features."""
    return next((each for each in REFUSALS if each.first in features and each.second in features), None)


def refuse(features: Collection[Feature], **names: str) -> None:
    """Raise an error if any two of the features cannot go together."""
    if refusal := refusal_of(features):
        raise InputError(f"{refusal.cause.format(**names)} {refusal.remedy}")
