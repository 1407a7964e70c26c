"""The preventive DC dispatch of a block of steps, as an LP in PTDF and LODF that holds only what matters."""
