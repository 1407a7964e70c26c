"""TSO-DSO planning: what it solves, and how it reports."""
