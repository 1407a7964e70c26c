"""The time axis and the economics that all kinds share."""
