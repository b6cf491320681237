"""Delta Lake and Iceberg tables. Their own libraries read the logs, and our tasks the files."""
