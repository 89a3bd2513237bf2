"""Delimited text, workbooks, Parquet files and data frames: reading and writing."""
