"""The output folder: Parquet, report and manifest."""
