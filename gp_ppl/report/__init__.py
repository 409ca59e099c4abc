"""Plots and HTML. No statistics."""
