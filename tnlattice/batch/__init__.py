"""Scan files, the result store, and running in this process or on Dask."""
