"""A model bound to its data: everything that inference needs to know of it."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gp_ppl.arrays import Floats, random_rows
from gp_ppl.errors import InputError, warn
from gp_ppl.formula.terms import Formula, Interaction
from gp_ppl.inputs.dataset import Dataset
from gp_ppl.kernels.base import Kernel
from gp_ppl.likelihoods.base import LikelihoodFamily
from gp_ppl.likelihoods.bernoulli import Bernoulli
from gp_ppl.likelihoods.normal import Normal
from gp_ppl.model import box_cox
from gp_ppl.model.binding import Binder, by_output
from gp_ppl.model.named_priors import require_known
from gp_ppl.model.observation import MAIN, ObservationModel
from gp_ppl.model.regression import Regression
from gp_ppl.model.statement import Statement
from gp_ppl.model.structure import how_used, warn_of_unused_levels
from gp_ppl.model.transforms import Transform
from gp_ppl.priors.hyperparameter import Hyperparameters
from gp_ppl.priors.joint import JointPrior

_SIMILAR_SPREADS = 2.0  # Outputs whose spreads differ by a larger factor should not share a noise.


class Specification:
    """The checked `statement`, the `observation` model, and a `Regression` for each latent GP.

    Under normal noise there is one regression, whose θ ends in the noise. Otherwise each has no noise and only
    placeholder observations, and the likelihood has hyperparameters of its own.
    """

    def __init__(self, data: Dataset, statement: Statement) -> None:
        self.statement, data = statement.checked(data)
        likelihood = self.statement.likelihood
        likelihood.check_per_row(likelihood.packed(data.extras, len(data)), data.rows)
        self.observation = ObservationModel(likelihood, data, _transform(self.statement, data))
        modelled = replace(data, y=self.observation.y)
        likelihood.check(modelled)
        likelihood.check_training(modelled)

        self.likelihood_hyperparameters = Hyperparameters()
        likelihood.register(self.likelihood_hyperparameters)
        binder = Binder(self.statement, self.observation, self.likelihood_hyperparameters)
        working = likelihood.working(self.observation.y, self.observation.per_row)
        self.regressions = [binder.regression(gp, values) for gp, values in enumerate(working)]
        self.predictors = binder.predictors
        self.likelihood_prior = binder.prior(self.likelihood_hyperparameters)
        names = [parameter.name for group in self.hyperparameters for parameter in group.free]
        if len(set(names)) < len(names):
            raise InputError("A kernel's name clashes with the likelihood's hyperparameters. Rename the kernel.")

    @property
    def data(self) -> Dataset:
        return self.observation.data

    @property
    def likelihood(self) -> LikelihoodFamily:
        return self.observation.likelihood

    @property
    def kernel(self) -> Kernel:
        assert self.statement.kernel is not None
        return self.statement.kernel

    @property
    def conjugate(self) -> bool:
        return self.statement.is_conjugate

    def regression(self, name: str = MAIN) -> Regression:
        """Return one latent GP by its name, or by that of the parameter that it sets."""
        return self.regressions[self.observation.position(name)]

    @property
    def hyperparameters(self) -> list[Hyperparameters]:
        """Those of each GP, and then those of the likelihood."""
        of_gps = (regression.covariance.hyperparameters for regression in self.regressions)
        return [*of_gps, self.likelihood_hyperparameters]

    @property
    def priors(self) -> list[JointPrior]:
        """The prior of each group of `hyperparameters`."""
        return [*(regression.prior for regression in self.regressions), self.likelihood_prior]

    def likelihood_parameters(self, thetas: Sequence[Floats]) -> Floats:
        """Return a view of the likelihood's own values, given θ for each group. Normal noise ends the GP's θ."""
        return thetas[0][..., -1:] if self.conjugate else thetas[-1]

    @property
    def likelihood_parameter_group(self) -> Hyperparameters:
        """What `likelihood_parameters` gives the values of."""
        return self.hyperparameters[0].only(-1) if self.conjugate else self.likelihood_hyperparameters

    def on(self, data: Dataset) -> "Specification":
        """Return the same statement for other data, with default priors set from those."""
        formulas = self.statement.formulas and self.statement.formulas.unchosen()
        statement = replace(self.statement, priors={}, box_cox_power=None, formulas=formulas)
        return Specification(data.with_idle_columns(), statement)

    def with_formulas(self, chosen: tuple[Formula, ...], plain: bool = False) -> "Specification":
        """Return the same model with other terms. A `plain` one drops what only some samplers can take."""
        assert self.statement.formulas is not None
        transform = self.observation.transform
        formulas = replace(self.statement.formulas, chosen=chosen)
        statement = replace(self.statement, formulas=formulas, box_cox_power=transform.power if transform else None)
        if plain:
            statement = replace(statement, formulas=replace(formulas, kernel=None), noise_by=None, named_priors={})
        return Specification(self.data, statement)

    @property
    def terms_text(self) -> str:
        """The formulas, or else the kernel."""
        formulas = self.statement.formulas
        if formulas is None:
            return str(self.kernel)
        return "; ".join(map(str, formulas.chosen)) + (f", with {formulas.kernel}" if formulas.kernel else "")

    @property
    def selection_caveat(self) -> str | None:
        """What a score has to say of itself if it holds the pairs that the same rows chose."""
        formulas = self.statement.formulas
        pairs = [] if formulas is None else zip(formulas.stated, formulas.chosen, strict=True)
        count = sum(
            isinstance(term, Interaction) and term not in stated.terms for stated, now in pairs for term in now.terms
        )
        if not count:
            return None
        return (
            f"All rows helped to choose {count} interaction(s), and LOO does not repeat that choice, so it is somewhat "
            "optimistic. Folds do repeat it: use gp.KFold."
        )

    def of_class(self, gp: int) -> "Specification":
        """Return one GP of a categorical likelihood as a model of two classes: its own, and any later one."""
        data = replace(self.data, classes=("a later class", self.data.classes[gp]))
        part = copy.copy(self)
        part.observation = ObservationModel(Bernoulli().bound(data, self.kernel), data)
        part.regressions = [self.regressions[gp]]
        return part

    @property
    def _noisy_columns(self) -> list[int]:
        noise_by = self.statement.noise_by
        return [] if noise_by is None else [self.data.inputs.position(noise_by)]

    @property
    def notes(self) -> list[str]:
        """What a reader of the summary has to know: how levels were used, and what the GP is of."""
        inputs = self.data.inputs
        terms = self.regression().covariance.terms
        notes = [
            how_used(inputs, column, terms, column in inputs.fixed, column in self._noisy_columns)
            for column in inputs.grouping
            if not self.predictors  # A formula says so itself.
        ]
        if transform := self.observation.transform:
            target = transform.of_name(self.data.y_name)
            notes.append(f"The hyperparameters describe {target}. Predictions and scores are in your units.")
        return notes

    def require_known_priors(self) -> None:
        """Raise an error for a name in `priors=` that nothing in the model has."""
        shown = [parameter for group in self.hyperparameters for parameter in group.all if not parameter.hidden]
        names = [
            predictor.prefix + each.name for predictor in self.predictors.values() for each in predictor.regressors
        ]
        names += [name for parameter in shown for name in dict.fromkeys([parameter.name, *parameter.element_names])]
        require_known(self.statement.named_priors, names)

    def warn_of_doubts(self) -> None:
        """Warn of what the statement may have overlooked in the data."""
        terms = [term for regression in self.regressions for term in regression.covariance.terms]
        aliases = dict.fromkeys(alias for predictor in self.predictors.values() for alias in predictor.aliases)
        if aliases:
            warn(
                f"Some fixed effects are aliased, and were dropped: {'; '.join(list(aliases)[:8])}. The others' "
                "coefficients take in their effects. Drop a term, or merge levels."
            )
        # A user's mean function may use any column.
        if isinstance(self.statement.mean, str | float) and not self.predictors:
            warn_of_unused_levels(self.data.inputs, terms, self._noisy_columns)
        spreads = [np.std(part) for part in by_output(self.data, self.observation.y)]
        if self.likelihood.takes_noise and not self.conjugate and max(spreads) > _SIMILAR_SPREADS * min(spreads):
            warn(
                f"Under a {self.likelihood.keyword} likelihood all outputs share one noise, but their spreads differ "
                f"{max(spreads) / min(spreads):.2g}-fold. Divide each by its sd, or use the normal likelihood."
            )


def _transform(statement: Statement, data: Dataset) -> Transform | None:
    """Return the transform of y. A Box-Cox power that is not known is the likeliest on some of the rows."""
    if statement.transform is None:
        return None
    transform = Transform.of(statement.transform, data.y, data.rows, data.y_name)
    if statement.transform != "boxcox":
        return transform
    if statement.box_cox_power is not None:
        return replace(transform, power=statement.box_cox_power)
    some = data.subset(random_rows(len(data), box_cox.ROWS))
    standardised = replace(some, y=box_cox.standardised(some.y, transform.power, some.output_rows), extras={})
    mean = statement.mean if isinstance(statement.mean, str) else "constant"
    formulas = statement.formulas and replace(statement.formulas, chosen=statement.formulas.chosen[:1])
    options = {"noise_by": statement.noise_by, "mean_by": statement.mean_by, "formulas": formulas}
    pilot = Statement(statement.kernel, Normal(), mean, **options)  # type: ignore[arg-type]
    regression = Specification(standardised, pilot).regression()
    return replace(transform, power=box_cox.likeliest_power(regression, some.y, some.output_rows))
