"""The equations of each kind of element, stated once in Pyomo. Powers are per unit, angles in radians."""
