"""Comparisons of learners. A *cell* is one learner on one scenario, with all its runs."""
