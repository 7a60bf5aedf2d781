"""Counts what happens in the members on a band of rows, and turns the counts into chances and levels."""
