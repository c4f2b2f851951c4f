"""From a log of failure or repair times to a distribution for a scenario."""
