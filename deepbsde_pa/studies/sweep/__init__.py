"""Many markets and seeds, on local processes or on a Dask cluster."""
