"""Learners of a decision process: `init`, `act`, `update`. None calls a simulator."""
