"""A semi-Markov decision problem given as matrices."""
