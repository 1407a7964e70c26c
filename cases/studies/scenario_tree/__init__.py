"""Studies with kind = "scenario-tree"."""
