"""Ordering stock over a few periods, with lost sales."""
