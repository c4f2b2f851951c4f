"""Queueing networks with blocking, failures, rework and assembly, written as event models."""
