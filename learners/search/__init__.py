"""Learners of a problem: `init`, `ask`, `tell`, `recommend`. None calls a simulator."""
