import base64
import io
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
import xarray as xr
from matplotlib.image import imread

import qmdask as qm
from qmdask import datasets
from qmdask.cli import main
from qmdask.report import _without_folders, render_report
from qmdask.snapshots.staging import needs_staging

DATA = datasets.advecting_wave(points=60, snapshots=80)


class Page(HTMLParser):
    def __init__(self, content):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(content.decode())

    def handle_starttag(self, tag, attrs):
        self.tags |= {tag, *(name for name, _ in attrs)}
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data

    def images(self):
        encoded = [link.removeprefix("data:image/png;base64,") for link in self.links]
        return [imread(io.BytesIO(base64.b64decode(text, validate=True))) for text in encoded]


def test_a_stored_model_gives_a_self_contained_page(tmp_path):
    model = qm.fit(DATA.train, r=4, validation=DATA.validation, store=tmp_path / "model.zarr")
    assert main(["report", str(tmp_path / "model.zarr"), "-o", str(tmp_path / "r.html")]) == 0
    page = Page((tmp_path / "r.html").read_bytes())
    assert [image.std() > 0.05 for image in page.images()] == [True] * 7
    assert f"{model.history['validation_error'][-1]:.3e}" in page.text


@pytest.mark.parametrize(("method", "pictures"), [("pod", 7), ("alternating", 8)])
def test_only_the_plots_that_apply_are_drawn(method, pictures):
    options = {"gamma": 1e-3, "iterations": 2} if method == "alternating" else {}
    model = qm.fit(DATA.train, r=3, method=method, **options)
    assert len(Page(render_report(model, DATA.test)).images()) == pictures


def test_names_stay_text():
    name = r'"><script>$\broken{$ <b onclick="x">'
    values = np.random.default_rng(0).normal(size=(4, 5, 8))
    data = xr.Dataset({name: ((f"x{name}", "y", "time"), values, {"units": name})})
    page = Page(render_report(qm.fit(data, r=2, gamma=1.0), data))
    assert not page.tags & {"script", "onclick"}
    assert f"Variable {name}" in page.text


@pytest.mark.parametrize("source", ["steps", "steps/s*.npy", "all.npy"])
def test_a_page_names_files_without_their_folders(tmp_path, source):
    folder, values = tmp_path / "a secret (project)", qm.open_snapshots(DATA.train).to_dask()
    (folder / "steps").mkdir(parents=True)
    np.save(folder / "all.npy", values.compute())
    for i, step in enumerate(values.compute().T):
        np.save(folder / f"steps/s{i}.npy", step)
    model = qm.fit(folder / source, r=2, method="pod", store=folder / "m.zarr")
    page = render_report(model, folder / source).decode()
    assert "m.zarr" in page
    assert ("all.npy" if source == "all.npy" else "s0.npy") in page
    assert not any(part in page for part in ("secret", "(project)", tmp_path.name))


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("2 files, /a/b c/u0.h5 to /a/b c/u9.h5", "2 files, u0.h5 to u9.h5"),
        ("dask::/scratch/me/m.zarr (5 kB)", "m.zarr (5 kB)"),
        ("s3://bucket/me/m.zarr", "m.zarr"),
        ("C:/Users/me/m.zarr", "m.zarr"),
        ("Cannot read '/m.zarr'.", "Cannot read 'm.zarr'."),
        ("Variable point/U is in m/s", "Variable point/U is in m/s"),
    ],
)
def test_only_folders_are_left_out(text, shown):
    assert _without_folders(text) == shown


def test_a_folder_is_not_a_page(tmp_path, capsys):
    store = str(tmp_path / "model.html")
    qm.fit(DATA.train, r=2, method="pod", store=store)
    assert main(["report", store, "-o", store, "--overwrite"]) == 1
    assert "must be a file" in capsys.readouterr().err


def test_a_missing_matplotlib_is_explained():
    code = "import sys; sys.modules['matplotlib'] = None; import qmdask.report"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ResourceError" in run.stderr
    assert "pip install matplotlib" in run.stderr


def test_data_that_is_staged_can_be_drawn(tmp_path, small_blocks):
    for i, step in enumerate(qm.open_snapshots(DATA.train).to_dask().compute().T):
        np.savez_compressed(tmp_path / f"s{i}.npz", u=np.tile(step, 5))
    data = qm.open_snapshots(tmp_path)
    model = qm.fit(data, r=3)
    assert needs_staging(data, 20)
    assert "its reconstruction" in Page(render_report(model, data)).text


def test_the_page_opens_with_the_verdict_and_sets_the_data_beside_its_own_pod():
    rng = np.random.default_rng(0)
    train, test = (one.s.values.copy() for one in (DATA.train, DATA.test))
    train[7], test[7] = np.nan, 1e3  # what the model masks counts for neither
    test[7, 0] = np.nan
    weights = rng.uniform(0.1, 10, len(train))
    model = qm.fit(train, r=3, inner_product=weights)
    text = Page(render_report(model, test)).text
    centred = np.delete(np.sqrt(weights)[:, None] * (test - train.mean(axis=1)[:, None]), 7, 0)
    sigma = np.linalg.svd(centred, compute_uv=False)
    pod, own = (
        np.linalg.norm(sigma[3:]) / np.linalg.norm(sigma),
        model.relative_error(test, centered=True),
    )
    assert f"the error is {own:.2g} of the fluctuations. POD with r = 3 has {pod:.2g} if" in text
    assert text.index("Verdict") < text.index("its reconstruction") < text.index("Summary")
    assert "needs more than r = 3 snapshots" in Page(render_report(model, test[:, :2])).text
