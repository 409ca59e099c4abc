"""Formulas: their syntax, and the terms that they become on a table. Nothing in a formula is ever evaluated as code."""
