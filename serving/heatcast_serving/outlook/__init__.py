"""Makes heat products from anyone's ensemble, in this process.

It may use `products` and the rooms before that.
"""
