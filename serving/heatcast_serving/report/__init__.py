"""Shows scores and maps as one HTML page that needs no server.

It may use `products` and the rooms before that, but not `api`.
"""
