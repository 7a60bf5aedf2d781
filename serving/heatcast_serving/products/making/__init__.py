"""The products stage, which hands out the counting tile by tile and stores its results."""
