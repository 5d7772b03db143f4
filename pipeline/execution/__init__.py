"""Get missing work done on threads or Dask workers."""
