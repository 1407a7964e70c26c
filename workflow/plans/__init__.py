"""Plans in the workflow: their description, their place in the store, and their games."""
