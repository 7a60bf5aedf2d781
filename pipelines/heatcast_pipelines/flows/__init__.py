"""Puts the stages in order as Prefect flows, records them in MLflow, and deploys them.

It may use `operations` and the rooms before that. Deployments name these modules, so they must not move.
"""

from heatcast.runtime.offline import switch_off_reporting

switch_off_reporting()  # a worker imports the flows with no command around them
