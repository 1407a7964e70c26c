"""Studies with kind = "multi-stage"."""
