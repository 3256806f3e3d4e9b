"""Users' files to typed columns, on whatever storage Spark is configured for."""
