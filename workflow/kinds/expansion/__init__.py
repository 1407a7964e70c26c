"""The multi-stage plan and the scenario tree: what they solve, and how they report."""
