"""Work on Dask distributed. Scenarios and results travel as data: no file system is shared."""
