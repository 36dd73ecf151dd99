"""The manual's MATLAB functions in Octave, on every kind of exported model."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from tests.portable.test_export import KINDS, fitted

PAGE = Path(__file__).parents[2] / "docs/export.md"
SCRIPT = (
    "a = load('model.mat'); load given.mat; z = qm_encode(a, s);"
    "near = qm_decode(a, z); far = qm_decode(a, 1.5 * z); starts = a.variable_starts + 0.5;"
    "save -v7 found.mat z near far starts"
)


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="Octave is not installed")
@pytest.mark.parametrize("kind", KINDS)
def test_octave_encodes_and_decodes_as_the_model_does(kind, tmp_path):
    blocks = re.findall(r"```matlab\n(function \w+ = (\w+).*?)```", PAGE.read_text("utf-8"), re.S)
    for code, name in blocks:
        (tmp_path / f"{name}.m").write_text(code)
    model, data = fitted(kind)
    model.export(tmp_path / "model.mat")
    scipy.io.savemat(tmp_path / "given.mat", {"s": data[:, [7]]})
    subprocess.run(["octave-cli", "--eval", SCRIPT], cwd=tmp_path, check=True)

    found = scipy.io.loadmat(tmp_path / "found.mat", squeeze_me=True)
    np.testing.assert_allclose(found["z"], model.encode(data[:, 7]), atol=1e-8)
    np.testing.assert_allclose(found["near"], model.decode(found["z"]), rtol=1e-8)
    np.testing.assert_allclose(found["far"], model.decode(1.5 * found["z"]), rtol=1e-8)
    assert found["starts"] == 0.5
