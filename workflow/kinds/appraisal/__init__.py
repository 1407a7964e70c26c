"""The appraisal of projects over a year: what it solves, and how it reports."""
