"""Exact values: Markov chains, searches over exact values, and `solve`."""
