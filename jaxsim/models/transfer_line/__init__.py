"""A line of unreliable machines with a buffer between each two."""
