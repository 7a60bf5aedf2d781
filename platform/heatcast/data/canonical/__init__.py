"""The canonical form: its axes, variables and units, and the variables that follow from others."""
