"""The batch engine. It knows the interfaces and no model."""
