"""How much error the library accepts, and how much work it spends to stay within that.

Costs are estimates in microseconds on one typical core. No choice reads the clock, so a seed gives the same result on
a slow machine as on a fast one. Constants that only shape one algorithm stay beside that algorithm.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tolerances:
    """The errors beyond which a result is refined, or else flagged."""

    # An error in the log likelihood with this sd over the posterior moves no mean by more than about as many sds.
    spread_nats: float = 0.1
    # A mean error in the log likelihood changes only the evidence, where one nat is barely worth a mention.
    mean_nats: float = 1.0
    # A shift that was measured must lie well inside `spread_nats`, because the measurement has an error too.
    shift_sds: float = 0.06
    # Up to this spread, a few hundred draws can measure how far an error moves the posterior.
    measurable_nats: float = 0.3
    # Beyond this sd of an error that was not corrected, a few dozen draws no longer show what it does to predictions.
    uncorrected_nats: float = 1.0
    # Predictions that are checked by themselves are held to the same bound as the hyperparameters.
    prediction_sds: float = 0.1
    # The Monte Carlo error of a prediction's mean, and of its sd as a share of itself, is that of 400 draws.
    mixing_sds: float = 0.05
    # A plot may be off by about the width of its line.
    plot_sds: float = 0.2
    # Ignoring a skew may move the end of an interval this far, which changes its tail's mass by about half.
    skew_sds: float = 0.25
    # This error in each draw of the GP adds 4% to its sd.
    carrying_sds: float = 0.3
    # A cell's average may differ this much from the value at its centre, which adds 12% to a prediction's error.
    cell_sds: float = 0.5
    # These two are the limits of Vehtari and others (2021).
    r_hat: float = 1.01
    least_ess: int = 400
    # Beyond this shape of their tail, importance weights converge too slowly to use (Vehtari and others 2024).
    pareto_k: float = 0.7
    # Modes that no chain reached may hold this share of the posterior.
    missed_mass: float = 0.1
    # Another period predicts the opposite in the gaps, so a far smaller share matters.
    missed_alias_mass: float = 0.02
    # The tree depth may cut this share of the trajectories short.
    capped_trajectories: float = 0.01


@dataclass(frozen=True)
class PlanningBudget:
    """How far the search for modes goes, and how a method is chosen and refined before sampling."""

    # The exact GP takes about two milliseconds at this many rows, so the first search can try many starts.
    pilot_rows: int = 320
    most_pilot_starts: int = 24
    # Only so many of the pilot's modes are climbed again on all the rows, where each climb is costly.
    most_pilot_modes: int = 3
    # A mode this far below the best one has a three-thousandth of its mass.
    negligible_nats: float = 8.0
    # Climbs stop at these gradients, in nats for each sd. A rough one only has to show which mode it is on.
    climb_gradient: float = 1e-2
    rough_climb_gradient: float = 0.1
    most_climb_steps: int = 200
    # Two summits of one search are the same mode within this distance.
    same_mode_sds: float = 1.0
    # A rough climb, or one under another solver, may end this far from the same mode.
    same_rough_mode_sds: float = 3.0

    # Each refinement moves the modes, which may call for another. Plans that stall stop sooner.
    most_refinements: int = 8
    # A refinement has stalled if it raises the best mode by less than this, and leaves this share of the error.
    stalled_gain_nats: float = 0.5
    stalled_error_share: float = 0.7
    # A plan aims at, and is accepted at, these shares of the tolerance, so that it usually passes at the real draws.
    aimed_share: float = 0.35
    accepted_share: float = 0.7
    # Beyond this cost of a gradient, modes that a refinement moves by less than `same_mode_sds` are not climbed again.
    slow_gradient_us: float = 8_000.0

    # The search for modes at other lengthscales is repeated while it moves the best mode, up to this many times.
    most_probe_rounds: int = 3
    # Short lengthscales need a finer solver. It may cost this multiple of the plan's, or this much if that is more.
    probe_cost_ratio: float = 4.0
    cheap_probe_us: float = 2_000.0
    # Beyond this many rows, the dense solver takes its modes from the methods that were tried before it.
    most_probed_dense_rows: int = 1500

    # An approximation must be this many times cheaper than an exact method to be worth its checks.
    exact_preference: float = 2.0
    # A Kalman filter with a basis beside it must stay this many times cheaper than the dense solver to pay.
    least_saving_over_dense: float = 6.0
    # Refinement gives way at this multiple of the cost of an exact method.
    fallback_cost_ratio: float = 2.0
    # The solver that finds EP's first sites is thrown away, so a gradient of it may cost no more than this.
    first_sites_us: float = 20_000.0


@dataclass(frozen=True)
class SamplingBudget:
    """How often, and for how long, NUTS runs again."""

    # This allows each of the smaller steps and one refinement of the solver. Attempts within a route do not count.
    most_completed_runs: int = 5
    # Each new plan starts from a higher mode, and real posteriors have few.
    most_replans: int = 3
    # A run that diverges is repeated at the next of these acceptance rates.
    target_accepts: tuple[float, ...] = (0.8, 0.95, 0.99)
    # Chains that mix slowly run up to this many times as long, if their gradients take no more than ten seconds.
    most_thinning: int = 8
    thinning_us: float = 1e7
    # On an emulator, the ESS should reach this share of the draws, because correcting them costs some of it.
    independent_share: float = 0.3
    # A few far draws decide the sd under a heavy tail, so the ESS of the squares should reach up to this share.
    heavy_tail_share: float = 0.7
    # That share is set so that an sd has this relative standard error, given the default 4,000 draws.
    sd_error: float = 0.04
    # A wait of this length is announced. Plain NUTS is a fallback only if it is quicker.
    long_wait_seconds: float = 60.0


@dataclass(frozen=True)
class EmulatorBudget:
    """How many exact gradients an emulator may learn from, and when it is given up."""

    # Exact values for all draws take half a second at the first cost, several at the second, and a minute at the third.
    cheap_gradient_us: float = 400.0
    slow_gradient_us: float = 4_000.0
    very_slow_gradient_us: float = 40_000.0
    # Training may take this long, and so may weighing the draws. Then the fit returns, and says what can be trusted.
    most_exact_us: float = 1e8
    # It needs about so many exact gradients for each hyperparameter, with values counted as a third.
    usual_gradients_each: int = 60
    # The training set nearly doubles in each round, so the limit on its size usually stops it first.
    most_rounds: int = 12
    # More points for each hyperparameter (and for one more) seldom lower the error, unless values are very slow.
    most_points_each: int = 45
    # An emulator that fails this many checks at its draws gives way to plain NUTS.
    most_checks: int = 4
    # An error this far inside `Tolerances.spread_nats` passes even when it was measured at few points.
    negligible_nats: float = 0.06
    # At this error, importance weights would keep 4% of the draws.
    hopeless_nats: float = 1.8
    # Weights that keep a smaller share of the draws leave too low an ESS, even from chains four times as long.
    least_efficiency: float = 0.15


@dataclass(frozen=True)
class PropagationBudget:
    """How much of expectation propagation's result is computed and kept during a fit."""

    # One value of the log posterior takes about so many solves.
    usual_solves: int = 3
    # So many draws get sites of their own: as many as take a second and a half, within these bounds.
    fewest_anchors: int = 40
    most_anchors: int = 250
    anchors_us: float = 1.5e6
    # So many values of the GP's draws take 320 MB in `idata`.
    kept_values: int = 40_000_000
    # So many sites, which predictions found for further draws, take 80 MB.
    kept_sites: int = 5_000_000
    # From this skewness, the ends of normal intervals are further off than those from 2,000 draws of the GP.
    marked_skewness: float = 0.3
    # At this cost, conditioning on 2,000 draws of the GP one by one takes half a minute.
    conditioning_us: float = 15_000.0
    # Log weights with this sd lose half of the draws.
    largest_correction_nats: float = 0.8


@dataclass(frozen=True)
class JointBudget:
    """When the quick routes to the GPs' own values give way to NUTS."""

    # Annealing takes the first of these numbers of stages that serves. The last still costs less than NUTS.
    stages: tuple[int, ...] = (1, 4, 16, 64)
    # A trial at the mode must keep this share of its draws, since the hyperparameters' spread will cost more.
    trial_efficiency: float = 0.5
    # With a smaller share, the ESS would seldom pass its limit.
    least_efficiency: float = 0.2
    # Gibbs sampling takes up to so many sweeps for each draw. They cost about as much as half a trajectory of NUTS.
    most_sweeps: int = 16


@dataclass(frozen=True)
class MixingBudget:
    """How many draws a prediction mixes. Each costs a factorisation."""

    # A prediction starts from this many draws, which usually meets `Tolerances.mixing_sds`.
    usual_draws: int = 250
    # A sampled GP has all its variance between the draws, and so needs more.
    sampled_draws: int = 1000
    # Where factorisations are costly the posterior is often narrow, so it starts from as few as take this long.
    first_us: float = 2.5e6
    fewest_draws: int = 16
    # A point that needs more draws may take this long, or this many times the draws, before it is flagged.
    refining_us: float = 5e7
    least_growth: int = 8
    # A joint draw costs a few gradients. Beyond this time for all draws, so many θ serve them between them.
    joint_us: float = 2e6
    least_distinct: int = 200
    # So many evenly spaced draws stand for all of a longer run, to 0.016 sd.
    population: int = 4000


@dataclass(frozen=True)
class RepairBudget:
    """How much goes into the rows that LOO's importance weights cannot leave out."""

    # A comparison repairs every model, so each gets only a few seconds.
    most_us: float = 6e6
    # So many draws are needed to estimate a Pareto k, and more than the second number add little.
    draws: int = 300
    most_draws: int = 1000


@dataclass(frozen=True)
class AdditiveBudget:
    """How an additive model is chosen and sampled in weight space."""

    # Up to so many weights, one dense factorisation for each draw is quickest. Beyond, each term with more than the
    # second number of levels is eliminated by its diagonal.
    dense_weights: int = 300
    dense_levels: int = 40
    # Beyond this work, only the fixed effects are drawn together with such a term.
    elimination_flops: float = 2e7
    # An amplitude's grid has cells this many posterior sds wide, which adds 0.7% to the sd of its draws.
    grid_sds: float = 0.4
    # A surrogate is fitted to its own draws so many times. The first refit brings nearly all of the gain.
    surrogate_rounds: int = 3
    # With a larger error, the surrogate's draws say nothing of the posterior, and exact chains must give them.
    hopeless_nats: float = 2.0
    # Weights for this error keep half of the draws.
    largest_weighted_nats: float = 0.8
    least_efficiency: float = 0.3
    # Up to this cost of a gradient, exact chains take hardly longer than the surrogate's.
    cheap_gradient_us: float = 100.0
    # Metropolis steps shrink until this share is accepted, but a trajectory takes no more than so many gradients.
    least_acceptance: float = 0.65
    most_rotations: int = 24
    least_amplitude_acceptance: float = 0.45
    # Each chain is made of so many runs that move side by side, which spreads the overhead of every NumPy call.
    runs_in_a_chain: int = 4
    # The chains start from the last round of the surrogate, and so need few sweeps more.
    burn_in: int = 15
    # Chains that mix slowly run up to this many times as long, while each further run takes no more than a minute.
    most_thinning: int = 8
    lengthening_us: float = 6e7
    least_draws_to_mix: int = 2000  # Fewer cannot be expected to pass the limits on R-hat and the ESS.
    # NUTS takes over from chains that do not mix, up to so many rows, or weights under normal noise.
    fallback_size: int = 600
    # Beyond so many weights, the thousands of factorisations behind the evidence take minutes.
    evidence_weights: int = 800
    # A smooth gets more knots for odds of 150 to 1, up to so many.
    knots_gain_nats: float = 5.0
    most_chosen_knots: int = 200
    # A pair joins for odds of at least 20 to 1. So many pairs have about 400 weights, and double the time of a fit.
    pair_gain_nats: float = 3.0
    most_pairs: int = 18


TOLERANCES = Tolerances()
PLANNING = PlanningBudget()
SAMPLING = SamplingBudget()
EMULATOR = EmulatorBudget()
PROPAGATION = PropagationBudget()
JOINT = JointBudget()
MIXING = MixingBudget()
REPAIR = RepairBudget()
ADDITIVE = AdditiveBudget()
