"""The program that a cluster job runs. Submitted jobs name this module, so it must not move."""

import sys

# These register the steps of the daily forecast and of the hindcast.
import heatcast_pipelines.operations.live
import heatcast_pipelines.operations.settling  # noqa: F401
from heatcast_pipelines.running.dispatch import carry_out

if __name__ == "__main__":
    carry_out(sys.argv[1])
