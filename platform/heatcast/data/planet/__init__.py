"""A simulated planet, for the demo and the tests. Its weather is Earth-like, but it is not Earth's."""
