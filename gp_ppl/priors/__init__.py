"""Priors on hyperparameters: what the user names, the defaults, and their joint density."""
