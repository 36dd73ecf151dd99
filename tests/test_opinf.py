import numpy as np
import pytest

import qmdask as qm
from qmdask.opinf import QuadraticManifoldBasis
from tests.literal import pulse, relative


@pytest.mark.parametrize("options", [{}, {"center": True}, {"gamma": 1e-8}])
def test_opinfs_own_verification(capsys, options):
    QuadraticManifoldBasis(r=5, **options).fit(pulse()).verify()
    assert "consistent" in capsys.readouterr().out


def test_compression_is_linear_so_derivatives_compress_rightly():
    data = pulse()
    basis = QuadraticManifoldBasis(r=4).fit(data)
    np.testing.assert_allclose(
        basis.compress(np.diff(data)), np.diff(basis.compress(data)), atol=1e-11
    )


def test_a_stored_model_serves_as_a_basis(tmp_path):
    data = pulse()
    model = qm.fit(data, r=4, store=tmp_path / "m.zarr")
    basis = QuadraticManifoldBasis.from_model(qm.load(tmp_path / "m.zarr"))
    assert basis.shape == (300, 4)
    assert relative(basis.project(data), data) == pytest.approx(model.relative_error(data))
    at_points = basis.decompress(basis.compress(data), locs=[5, 70])
    np.testing.assert_allclose(at_points, basis.project(data)[[5, 70]])
