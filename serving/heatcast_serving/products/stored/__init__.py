"""How `products.zarr` is sized, written and read."""
