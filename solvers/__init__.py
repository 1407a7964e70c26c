"""Pyomo models and the drivers that solve them. Nothing here knows Dask, Zarr or files."""
