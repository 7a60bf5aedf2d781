"""Says what an ensemble is: its checkpoints, how its members are numbered, and how they are corrected.

It may use `store`.
"""
