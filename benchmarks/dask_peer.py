"""The whole job written plainly on dask.array.linalg.svd, with the selection handed to it."""

import os
import time
from functools import partial

import dask
import dask.array as da
import numpy as np
import zarr

from benchmarks.peer_threads import peer_threads


def matrix(split):
    """A split's variables, stacked, in the chunks that they are stored in."""
    arrays = [da.from_zarr(a) for _, a in sorted(zarr.open_group(split, mode="r").arrays())]
    return da.concatenate([a.reshape(-1, a.shape[-1]) for a in arrays if a.ndim > 1])


def quadratic(z):
    rows, columns = np.triu_indices(len(z))
    return z[rows] * z[columns]


def small_factor(s, vt, indices, gamma):
    """The matrix that takes U to [V, W]."""
    coordinates = s[:, None] * vt
    h = quadratic(coordinates[indices])
    coordinates[indices] = 0
    q, r = np.linalg.qr(np.vstack([h.T, np.sqrt(gamma) * np.eye(len(h))]))
    weights = np.linalg.solve(r, (coordinates @ q[: h.shape[1]]).T).T
    return np.hstack([np.eye(len(s))[:, indices], weights])


def fit(split, store, indices, gamma, rows):
    """One graph on threads, so that the data is read once and Q is computed once.

    It writes a full W. Returns the seconds that syncing took at the end.
    """
    data = matrix(split).rechunk((rows, -1))
    mean = data.mean(axis=1)
    u, s, vt = da.linalg.svd(data - mean[:, None], coerce_signs=False)
    r = len(indices)
    q = r + r * (r + 1) // 2
    # By way of dask.delayed the graph would be optimised apart, and every QR computed twice.
    solve = partial(small_factor, indices=indices, gamma=gamma)
    small = da.blockwise(
        solve, "iq", s, "i", vt, "ik", new_axes={"q": q}, concatenate=True, meta=np.empty((0, 0))
    )
    lifted = da.map_blocks(np.matmul, u, small, chunks=(u.chunks[0], (q,)), dtype=float)
    parts = {"basis": lifted[:, :r], "weights": lifted[:, r:], "mean": mean}
    targets = [
        zarr.create_array(
            store, name=name, shape=a.shape, chunks=a.chunksize, dtype=float, compressors=None
        )
        for name, a in parts.items()
    ]
    with peer_threads():
        da.store(list(parts.values()), targets, lock=False, scheduler="threads")
    start = time.perf_counter()
    os.sync()
    return time.perf_counter() - start


def relative_error(store, split):
    """The test error of what `fit` wrote."""
    basis, weights, mean = (da.from_zarr(store, name) for name in ("basis", "weights", "mean"))
    data = matrix(split).rechunk((basis.chunks[0], -1))
    centred = data - mean[:, None]
    with peer_threads():
        z = da.tensordot(basis, centred, axes=(0, 0)).compute()
        residual = centred - basis.dot(z) - weights.dot(quadratic(z))
        error, norm = dask.compute((residual**2).sum(), (data**2).sum())
    return float(np.sqrt(error / norm))
