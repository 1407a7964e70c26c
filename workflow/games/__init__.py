"""Games: which coalitions to solve and in what order, and the reduction to Shapley values."""
