"""The page /sweep of Dask's dashboard, and what a run tells it."""
