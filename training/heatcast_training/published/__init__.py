"""Turns other people's checkpoints into saved models. Nothing in their files is ever run."""
