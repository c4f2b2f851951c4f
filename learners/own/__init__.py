"""A learner of one's own: the forms that it may take, and the checker of its contract."""
