"""Internal. Dask: a cluster on this machine or a given scheduler, and the tasks sent to either."""
