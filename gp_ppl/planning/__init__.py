"""Modes of the posterior; choosing, sizing and checking an approximation."""
