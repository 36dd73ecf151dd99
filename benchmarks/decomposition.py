"""The decomposition alone, on a synthetic matrix whose singular values are known.

They fall evenly from 1 to 1e-14 over 280 modes. Every peer reads and centres the data, and
forms the left singular vectors only if it cannot skip them.
"""

from functools import partial

import dask.array as da
import numpy as np
import zarr

import qmdask as qm
from benchmarks.harness import Table, alternate, measure
from benchmarks.peer_threads import peer_threads

K, MODES, RANK, ROWS = 600, 280, 280, 8000
VALUES = np.logspace(0, -14, MODES)


def write(path, n, values=VALUES):
    """Each block is an orthonormal matrix times ΣΨᵀ, scaled so that the whole has this spectrum."""
    rng = np.random.default_rng(0)
    left, right = (  # with zero means, so that no way of centring changes the answer
        np.linalg.qr(np.column_stack([np.ones(m), rng.standard_normal((m, len(values)))]))[0][:, 1:]
        for m in (ROWS, K)
    )
    block = left * values @ right.T
    array = zarr.create_array(path, shape=(n, K), chunks=(ROWS, K), dtype=float, compressors=None)
    for start in range(0, n, ROWS):
        array[start : start + ROWS] = rng.permutation(block) * np.sqrt(ROWS / n)


def lazy(path):
    data = da.from_zarr(path)
    return data - data.mean(axis=1, keepdims=True)


def loaded(path):
    data = zarr.open_array(path)[:]
    data -= data.mean(axis=1, keepdims=True)
    return data


def tsqr(path):
    return qm.decompose(path).singular_values


def randomized(path, rank=RANK):
    return qm.decompose(path, svd="randomized", rank=rank).singular_values


def dask_svd(path):
    with peer_threads():
        return da.linalg.svd(lazy(path))[1].compute()


def dask_compressed(path, rank=RANK):
    with peer_threads():
        options = {"iterator": "QR", "n_power_iter": 1, "n_oversamples": 20, "seed": 0}
        return da.linalg.svd_compressed(lazy(path), rank, **options)[1].compute()


def dask_ml_pca(path):
    from dask_ml.decomposition import PCA

    # It needs a tall matrix, so the points are its samples.
    with peer_threads():
        return PCA(RANK, svd_solver="full").fit(lazy(path)).singular_values_


def numpy_svd(path):
    return np.linalg.svd(loaded(path), compute_uv=False)


def _vectors(path):
    from pymor.core.logger import set_log_levels
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    set_log_levels({"pymor": "ERROR"})
    return NumpyVectorSpace.from_numpy(np.asfortranarray(loaded(path)))


def pymor_snapshots(path):
    from pymor.algorithms.pod import pod

    return pod(_vectors(path), rtol=1e-7, orth_tol=np.inf)[1]


def pymor_exact(path):
    from pymor.algorithms.pod import pod

    return pod(_vectors(path), rtol=1e-15, method="scipy_svd", orth_tol=np.inf)[1]


def pymor_hapod(path):
    from pymor.algorithms.hapod import dist_vectorarray_hapod

    return dist_vectorarray_hapod(2, _vectors(path), 1e-7 / np.sqrt(K), 0.1)[1]


PEERS = {
    "qmdask, TSQR": tsqr,
    "qmdask, randomized": randomized,
    "Dask `svd`, values only": dask_svd,
    "Dask `svd_compressed`, QR iteration": dask_compressed,
    "dask-ml PCA, full solver": dask_ml_pca,
    "pyMOR POD, method of snapshots": pymor_snapshots,
    "pyMOR POD, SciPy's SVD": pymor_exact,
    "pyMOR HAPOD": pymor_hapod,
    "NumPy SVD, values only": numpy_svd,
}
IMPORTS = {
    "dask-ml": ["dask_ml.decomposition"],
    "pyMOR": ["pymor.algorithms.hapod", "pymor.vectorarrays.numpy"],
}


def right_down_to(found):
    """The last singular value before the first that is missing or more than 1% off."""
    found = np.pad(found[:MODES], (0, max(0, MODES - len(found))))
    good = np.cumprod(np.abs(found / VALUES - 1) < 0.01).sum()
    return f"{VALUES[good - 1]:.0e}" if good else "none"


def run(bench):
    bench.require_disk(3e9)
    n, path = ROWS * (20 if bench.full else 4), bench.folder / "s.zarr"
    write(path, n)
    table = Table(
        f"{n:,} × {K}", "time", "peak memory", "time ÷ qmdask's", "σ/σ₁ right to 1% down to"
    )
    results = {}
    for label, job in PEERS.items():
        heavy = IMPORTS.get(label.split()[0], ())
        result = results[label] = measure(job, path, cold=[path], imports=heavy)
        ratio = f"{result.seconds / results['qmdask, TSQR'].seconds:.2f}"
        table.row(label, *result.cells, ratio, right_down_to(result.value))

    easy = bench.folder / "easy.zarr"
    write(easy, n, np.logspace(0, -1, K - 1))
    runs = alternate(*(partial(measure, tsqr, one, cold=[one]) for one in (path, easy)))
    hard, plain = (one.seconds for one in runs)
    print(
        f"\nTSQR takes {hard:.1f} s on this matrix, and {plain:.1f} s on one of full rank whose "
        f"singular values fall to 0.1: a ratio of {hard / plain:.2f}. Each is the median of three."
    )

    table = Table("medians of three", "qmdask", "`svd_compressed`", "ratio")
    for label, one, rank in (
        ("rank 100: the exact SVD, cut", path, 100),
        ("the same on the easy matrix", easy, 100),
        ("rank 99: the largest that is sketched", path, 99),
        ("the same on the easy matrix", easy, 99),
    ):
        jobs = (
            partial(measure, job, one, rank, cold=[one]) for job in (randomized, dask_compressed)
        )
        ours, theirs = (result.seconds for result in alternate(*jobs))
        table.row(label, f"{ours:.1f} s", f"{theirs:.1f} s", f"{theirs / ours:.2f}")
