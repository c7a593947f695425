"""Users' files to arrays: CSV and its relatives, Excel, Parquet, LIBSVM and NumPy."""

from sbmd_jax.fit.data import Dataset, read

__all__ = ["Dataset", "read"]
