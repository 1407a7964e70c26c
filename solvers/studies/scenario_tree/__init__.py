"""Plans on a scenario tree: by Benders decomposition with contingency screening, or as one problem."""
