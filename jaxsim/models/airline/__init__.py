"""Booking limits for the fare classes of one flight leg."""
