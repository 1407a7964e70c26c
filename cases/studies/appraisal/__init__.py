"""The appraisal of projects over a year: its keys, and how they are resolved against a network."""
