"""The synthetic channel flow in float32, with one compressed chunk for each snapshot."""

import shutil

import dask.array as da
import zarr

import qmdask as qm
from benchmarks.channel import GAMMA, R
from benchmarks.harness import Table, measure
from benchmarks.whole_fit import timed_fit


def write(folder, shape):
    """The same data in uncompressed row blocks, and by snapshot with Zarr's default codec."""
    flow = qm.datasets.synthetic_channel(shape=shape).train
    flow = flow.assign(u=flow.u.astype("f4"))
    flow.to_zarr(folder / "rows", encoding={"u": {"compressors": None}}, consolidated=False)
    rows = zarr.open_array(folder / "rows/u")
    k = rows.shape[-1]
    steps = zarr.create_array(
        folder / "steps",
        shape=(k, *shape),
        chunks=(1, *shape),
        dtype="f4",
        dimension_names=("time", "x", "y", "z"),
    )
    whole = rows[:]
    for start in range(0, k, 60):
        steps[start : start + 60] = whole[..., start : start + 60].transpose(3, 0, 1, 2)


def copy(source, target):
    """Decompress each chunk and write it out again as it is, uncompressed."""
    data = da.from_zarr(source)
    out = zarr.create_array(
        target, shape=data.shape, chunks=data.chunksize, dtype="f4", compressors=None
    )
    data.store(out, lock=False)


def run(bench):
    bench.require_disk(30e9)
    planes, across = (384, 192) if bench.full else (100, 48)
    data, small, store = (bench.folder / name for name in ("data", "small", "model.zarr"))
    measure(write, data, (planes, across, 32))
    measure(write, small, (planes // 10, across, 32))

    rows = timed_fit(data / "rows", store, R, GAMMA)
    for path in (store, data / "rows"):
        shutil.rmtree(path)
    copied = measure(copy, data / "steps", data / "copy", cold=[data / "steps"])
    shutil.rmtree(data / "copy")
    staged = timed_fit(data / "steps", store, R, GAMMA)
    tenth = timed_fit(small / "steps", store, R, GAMMA)

    table = Table(
        f"{planes * across * 32:,} × 600 float32", "time", "peak memory", "÷ first two rows"
    )
    for label, result in (
        ("fit from row blocks", rows),
        ("one plain copy of the chunks", copied),
        ("fit from one chunk a snapshot", staged),
        ("the same with a tenth of the rows", tenth),
    ):
        table.row(label, *result.cells, f"{result.seconds / (rows.seconds + copied.seconds):.2f}")
    print(f"\nTen times the rows take {staged.seconds / tenth.seconds:.1f} times as long.")
