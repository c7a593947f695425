"""Users' files to arrays: CSV and its relatives, Excel, Parquet, LIBSVM and NumPy."""

from sbmd_jax.fit.data.dataset import Dataset
from sbmd_jax.fit.data.reader import read

__all__ = ["Dataset", "read"]
