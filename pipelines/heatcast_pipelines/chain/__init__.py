"""The one way from a plan to its results: stages as objects, in a list that a flow runs and `--dry-run` reads.

`stage` defines them, `commands` lists them for each kind of plan, and `delivery` holds those that any forecast goes
through, whoever made it. Nothing here knows Prefect.
"""
