"""Sets the chances and the levels beside what happened."""
