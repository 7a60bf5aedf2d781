"""Forecasters, perturbations, the ensemble engine, calibration, scoring and the report."""
