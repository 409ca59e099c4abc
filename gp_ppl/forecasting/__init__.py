"""Forecasts with no modelling asked of the user."""
