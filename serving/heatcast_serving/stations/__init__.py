"""Takes any forecast to stations, pairs it with what they observed, and scores it there.

It may use `products`, whose local days it shares, and the rooms before that.
"""
