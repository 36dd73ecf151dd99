"""Requests that cannot fit in memory are refused at once, in qmdask's own words."""

import numpy as np
import pytest
from scipy import sparse

import qmdask as qm
from qmdask.base import memory
from qmdask.base.checks import checked

WAVE = np.exp(-100 * (np.linspace(0, 1, 200)[:, None] - np.linspace(0.2, 0.8, 120)) ** 2)
ENDLESS, Z0 = range(10**9), np.zeros(3)
REQUESTS = {
    "learn": lambda model: qm.rom.learn(model, WAVE, step="linear").predict(Z0, ENDLESS),
    "far": lambda model: qm.rom.learn(model, WAVE, step="linear").predict(Z0, [0, 1e9]),
    "galerkin": lambda m: qm.rom.galerkin(m, operator=sparse.eye_array(200)).predict(Z0, ENDLESS),
    "interpolate": lambda m: qm.rom.interpolate(m, WAVE, range(120)).predict(np.ones(2 * 10**6)),
    "parameters": lambda model: qm.rom.interpolate(model, WAVE, ENDLESS),
    "inputs": lambda model: qm.rom.learn(model, WAVE, inputs=ENDLESS),
    "stream": lambda _: qm.Stream("s", rank=5).add(WAVE, times=ENDLESS),
    "sensors": lambda _: qm.fit_sensors(WAVE, r=100, sensors=100, noise=1e-3),
    "decode": lambda model: model.decode(np.zeros((3, 10**6)), lazy=False),
    "fields": lambda model: model.write_fields(Z0, "out.npy", times=ENDLESS),
}


@pytest.mark.filterwarnings("ignore::qmdask.QmdaskWarning")
@pytest.mark.parametrize("name", REQUESTS)
def test_the_refusal_says_what_is_needed(name, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    model = qm.fit(WAVE, r=3)
    monkeypatch.setattr(memory, "free_memory", lambda: 2**28)
    with pytest.raises(qm.ResourceError, match=r"needs about .* and 268 MB is free"):
        REQUESTS[name](model)


def test_a_lack_that_nothing_foresaw_is_no_raw_exception():
    with pytest.raises(qm.ResourceError, match=r"ran out of memory\. Unable to allocate"):
        checked(lambda: np.empty(2**59))()
