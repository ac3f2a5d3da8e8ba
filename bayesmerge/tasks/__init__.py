"""Independent pieces of work on local cores or a cluster, with progress."""
