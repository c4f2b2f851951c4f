"""An unreliable machine that makes a fluid up to a hedging level."""
