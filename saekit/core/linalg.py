"""Small matrices that several methods need."""

import numpy as np
from scipy import sparse


def summing_matrix(
    index: np.ndarray, count: int | None = None, weights: np.ndarray | None = None
) -> sparse.csr_array:
    """Groups by rows: the matrix that adds up the rows with the same ``index``."""
    return by_group(np.ones(len(index)) if weights is None else weights, index, count).T.tocsr()


def by_group(values: np.ndarray, index: np.ndarray, count: int | None = None) -> sparse.csr_array:
    """Rows by groups: each row's value stands in the column of its group."""
    count = int(index.max(initial=-1)) + 1 if count is None else count
    return sparse.csr_array((values, index, np.arange(len(index) + 1)), shape=(len(index), count))


def square_root(covariance: np.ndarray) -> np.ndarray:
    """A matrix R with ``R @ R.T == covariance``, which may be singular or badly scaled."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 0))
    divisor = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))
