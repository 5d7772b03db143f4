"""Sweeps as Dask tasks that fill a Zarr store."""
