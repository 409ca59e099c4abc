"""The stated limits. Past one, the library refuses before it allocates."""

DENSE_ROWS = 10_000  # 800 MB a chain
AUTO_DENSE_ROWS = 2_500  # beyond this an exact fit takes many minutes, so "auto" does not choose it
BASIS_FUNCTIONS = 8_192  # with settings that the user gives
REFINED_BASIS_FUNCTIONS = 2_048  # where refinement stops
INDUCING_POINTS = 4_096
REFINED_INDUCING_POINTS = 512
STORED_VALUES = 250_000_000  # rows times functions or points that a gradient holds: 2 GB
HSGP_INPUTS = 3
POINT_CELLS = 100_000  # in which events are counted
AREAS = 5_000  # of a graph, whose covariance then takes 200 MB
MARKOV_STATES = 24
JOINT_POINTS = 5_000  # points in a draw that needs their full covariance
PATH_NODES = 2_048  # points that pin down functions which can be evaluated anywhere
KERNEL_TEXT_LENGTH = 10_000
KERNEL_TEXT_DEPTH = 32
KERNEL_TERMS = 256
ADDITIVE_WEIGHTS = 6_000  # for the additive solver's dense algebra; its sampler takes more
FIXED_EFFECTS = 500
KNOTS = 400  # of one smooth
DRAWS = 1_000_000  # in all chains together, and as many again for warm-up
FUNCTIONS = 1_000_000  # drawn in one call
CHAINS = 1_000
RESTARTS = 10_000


def most_draws(points: int) -> int:
    """Of functions at so many points."""
    return min(FUNCTIONS, STORED_VALUES // max(points, 1))
