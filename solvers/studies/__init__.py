"""Each kind's problem."""
