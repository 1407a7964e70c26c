"""Studies with kind = "tso-dso"."""
