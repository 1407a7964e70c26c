"""The catalogue of projects, with one class for each type."""
