"""Learners that plan ahead in a decision process with a finite horizon."""
