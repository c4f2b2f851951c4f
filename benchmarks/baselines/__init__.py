"""Tuned Numba simulators that share no code with the library, to time it against.

Each takes a scenario as the dictionary that `tomllib` reads from a scenario file, and decisions
as an array [candidates, d]. The first call compiles, so time the second.
"""
