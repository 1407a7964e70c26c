"""Planning on a scenario tree: what it solves, and how it reports."""
