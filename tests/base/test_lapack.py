import ctypes

import pytest

from qmdask import ResourceError
from qmdask.base.lapack import integer_type


def test_the_width_of_integers_comes_from_the_signature():
    assert integer_type("void (int *, int *, d *)") is ctypes.c_int
    assert integer_type("void (npy_int64 *, npy_int64 *, d *)") is ctypes.c_int64
    assert integer_type("void (char *, char *, int *, d *)") is ctypes.c_int
    with pytest.raises(ResourceError, match="'blas_int'"):
        integer_type("void (blas_int *, d *)")
