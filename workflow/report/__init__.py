"""Results for people: the terminal, JSON, CSV tables, plots and the page."""
