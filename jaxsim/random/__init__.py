"""Streams of random numbers, and the distributions that are drawn from them."""
