"""Sparse GPs on inducing points: SoR, DTC, FITC and VFE."""
