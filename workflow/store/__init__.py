"""The result folder: a Zarr store that only the driver writes, and the warm starts beside it."""
