"""The page /sweep of Dask's dashboard, which shows a run's progress and its main result."""
