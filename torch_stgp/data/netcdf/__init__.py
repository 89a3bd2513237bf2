"""CF data in NetCDF files, Zarr stores and xarray: reading and writing."""
