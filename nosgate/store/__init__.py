"""The data folder: Parquet tables, their manifests, and SQL over them."""
