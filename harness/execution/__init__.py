"""Has a run's cells called and evaluated: in this process, in workers, or on a Dask cluster."""
