"""Fits and comparisons as netCDF files. docs/storage.md describes the format."""
