"""A learner of one's own: the forms that it may take, and its settings."""
