"""Matérn terms in one input as a Markov process: exact, in O(n)."""
