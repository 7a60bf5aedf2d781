"""A prepared store: the recipe that describes it, its periods, and how it is read."""
