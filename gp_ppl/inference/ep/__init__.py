"""Likelihoods that are not normal, integrated out by expectation propagation (EP).

`model/propagation.py` runs EP at one θ. Here `inference` samples θ with it, `departure` says how far EP is from exact
at one θ, `accuracy` corrects the draws of θ for that, and `collection` adds draws of the GP itself.
"""
