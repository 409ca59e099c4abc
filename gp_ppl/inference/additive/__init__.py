"""Sampling additive models in weight space. docs/contributing.md follows one fit through these files.

The state u holds the weights of every GP, and then the likelihood's own hyperparameters. A *surrogate* is a normal
stand-in for the likelihood of u, under which Gibbs sampling needs no pass over the rows. The *remainder* is the exact
log likelihood less the surrogate's. It is measured, and corrected by weights or by Metropolis steps.
"""
