"""The checker for models of a user's own."""
