"""Which solves a game needs, and the reduction to Shapley values. It knows neither Zarr nor Dask."""
