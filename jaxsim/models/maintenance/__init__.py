"""A machine that wears out, and the stock that it feeds."""
