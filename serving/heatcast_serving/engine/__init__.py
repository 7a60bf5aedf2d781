"""Makes the members of a forecast in parallel, and stores them or their summary.

It may use `store`, `ensemble` and `forecasters`. It knows nothing of scores or heat products.
"""
