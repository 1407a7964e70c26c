"""The expansion model, and the ways to solve it."""
