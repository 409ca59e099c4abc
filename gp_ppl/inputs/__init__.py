"""Validation of arrays, frames, dates and files."""
