"""Heat indices, other derived variables, and heatwave events."""
