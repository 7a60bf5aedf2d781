"""What the products are: their settings, their layers, and the days that they are counted on."""
