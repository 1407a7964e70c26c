"""AC and DC states, PTDF and LODF, and the power flow. Powers are per unit, and angles in radians."""
