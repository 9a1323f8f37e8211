"""A batch in chunks, on all cores, devices and processes."""
