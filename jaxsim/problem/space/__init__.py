"""The set of allowed decisions. A decision is a vector; arrays keep it as the last axis."""
