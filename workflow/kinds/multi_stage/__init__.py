"""Multi-stage expansion planning: what it solves, and how it reports."""
