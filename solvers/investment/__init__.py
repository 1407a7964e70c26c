"""The stochastic, N-1 secure expansion problem of one coalition of options."""
