"""Prefect flows. They only put the stages in order, and record them in MLflow."""

from heatcast.runtime.offline import switch_off_reporting

switch_off_reporting()  # a worker imports the flows with no command around them
