"""Works out what the variables of a file are: their place, level, times, window and units.

`cf` reads NetCDF and Zarr, and `grib` reads GRIB. Both give pieces, which `data.source` joins into fields.
"""
