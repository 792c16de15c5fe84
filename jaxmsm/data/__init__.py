"""Handle dated data outside JAX: users' series, their calendars, and the table that a fit keeps."""
