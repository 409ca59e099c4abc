"""Covariance functions: the classes users combine, their text form, and their formulas."""
