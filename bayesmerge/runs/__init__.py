"""The steps of a job, its typed record, saving, resuming and workers."""
