"""Event models: a system listed as events, with two fast simulators and an exact solver."""
