"""Prefect flows, the command line and the packaged experiments."""
