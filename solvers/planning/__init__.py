"""What the three kinds of plan share: DC operation, investments, tasks and outcomes."""
