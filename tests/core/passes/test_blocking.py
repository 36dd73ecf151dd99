import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmdask import open_snapshots
from qmdask.base.workers import Capacity
from qmdask.core.passes.blocking import Blocking, fitting_blocks
from qmdask.core.passes.halving import subtrees


@given(st.integers(1, 10**7), st.integers(8, 10**4), st.integers(1, 10**5), st.integers(0, 10**4))
def test_blocks_cover_the_rows_and_no_chunk_has_two_writers(n, row_bytes, align, model_row_bytes):
    blocking = Blocking.choose(n, row_bytes, 2**27, align)
    spans = blocking.spans
    assert [span.start for span in spans] == [0] + [span.stop for span in spans[:-1]]
    assert spans[-1].stop == n
    assert blocking.rows * row_bytes <= 2**28
    assert all(span.start % blocking.chunk_rows(model_row_bytes) == 0 for span in spans)


def blocks_of(shape, chunk_rows, workers):
    data = np.broadcast_to(np.arange(1.0, shape[1] + 1), shape)
    data = da.ones(shape, chunks=(chunk_rows, -1)) if chunk_rows else data
    return fitting_blocks(open_snapshots(data), 8 * shape[1], Capacity(workers, 8, 10**11))[0]


@pytest.mark.parametrize("chunk_rows", [None, 10_000, 12_288, 65_536])
@pytest.mark.parametrize("shape", [(10**6, 100), (2_359_296, 600), (10**8, 10)])
def test_a_tall_matrix_has_256_blocks_whatever_the_workers(shape, chunk_rows):
    few, many = (blocks_of(shape, chunk_rows, workers) for workers in (1, 32))
    assert 256 <= len(few) <= 512
    assert (few.rows, few.band) == (many.rows, many.band)
    assert many.tasks >= 128 or chunk_rows
    # Only a few tasks read the same chunk.
    assert 4 * many.batch * many.rows >= min(chunk_rows or 0, many.band_rows)


@pytest.mark.parametrize("chunk_rows", [None, 3000, 12_288])
@pytest.mark.parametrize("shape", [(100_000, 600), (1_230_000, 600), (100_000, 10)])
def test_blocks_keep_eight_rows_a_column_and_a_worthwhile_size(shape, chunk_rows):
    blocking = blocks_of(shape, chunk_rows, 32)
    assert len(blocking) > 1
    assert blocking.rows >= max(8 * shape[1], 1.5e6 / (8 * shape[1]))


@given(st.integers(1, 2000), st.integers(1, 40), st.integers(-6, 4))
def test_the_planned_tasks_are_whole_bands_or_lie_within_one(count, band, doublings):
    batch = int(np.ceil(band * 2.0**doublings))
    batches = subtrees(range(count), batch, band)
    assert Blocking(count, 1, batch, band).tasks == len(batches)
    assert [i for one in batches for i in one] == list(range(count))
    for one in batches:
        assert len(one) <= batch
        assert one[0] % band == 0 or one[0] // band == one[-1] // band
