"""Where solves run: in this process, or on Dask workers."""
