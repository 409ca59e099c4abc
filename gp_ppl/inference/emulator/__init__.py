"""NUTS on a cheap stand-in for the log likelihood, checked and corrected by exact values.

`network` is the stand-in, and `fitting` fits it to given points. `training` chooses those points, `check` compares the
result with exact values at its draws, and `route` decides what to do about the difference.
"""
