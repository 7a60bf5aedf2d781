"""Prefect flows. They only put the stages in order, and record them in MLflow."""
