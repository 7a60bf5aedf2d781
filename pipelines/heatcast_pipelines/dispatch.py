"""The program that a cluster job runs. Submitted jobs name this module, so it must not move."""

import sys

import heatcast_pipelines.operations.settling  # noqa: F401  # it registers the hindcast's steps
from heatcast_pipelines.running.dispatch import carry_out

if __name__ == "__main__":
    carry_out(sys.argv[1])
