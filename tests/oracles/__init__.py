"""Plain simulators that share no code with the library, for its tests to compare with.

Each takes a scenario as the dictionary that `tomllib` reads from a scenario file.
"""
