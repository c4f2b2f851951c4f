"""Ordering one item period by period, with lost sales or backorders."""
