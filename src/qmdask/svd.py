"""The SVD of a small matrix."""

import numpy as np
import scipy.linalg

from qmdask.arrays import Array


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, σ and Vᵀ. NumPy's wrapper comes first because it releases the GIL."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # divide and conquer fails to converge on rare inputs
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
