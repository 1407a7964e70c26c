"""Plans on a scenario tree: by Benders decomposition with outage screening, or as one problem."""
