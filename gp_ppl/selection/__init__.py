"""Comparing kernels, and searching among them."""
