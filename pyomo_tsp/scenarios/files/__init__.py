"""Read scenario tables from files and DataFrames."""
