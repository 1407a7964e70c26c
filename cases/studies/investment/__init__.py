"""Studies with kind = "investment"."""
