"""Models: likelihoods, log posteriors, and their PyMC form."""
