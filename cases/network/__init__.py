"""The grid: its elements, checks, edits, topology and outages."""
