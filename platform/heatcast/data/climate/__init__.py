"""The climate of a variable: its seasonal mean and spread, its heat thresholds and its trend."""
