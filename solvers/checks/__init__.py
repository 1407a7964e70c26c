"""The independent verification. It shares data with the Pyomo models, and no equation."""
