"""Turns Pyomo elements into CasADi functions, programs and matrices."""
