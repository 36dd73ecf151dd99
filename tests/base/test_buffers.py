import numpy as np

from qmdask.base import buffers

SHAPE = (600, 300)


def test_memory_is_used_again_only_once_its_last_view_is_gone():
    with buffers.recycling():
        first = buffers.empty(SHAPE, float, "F")
        first[:] = 1
        address, view = first.ctypes.data, first[5:].T[::2].view(np.int64).data
        del first
        second = buffers.empty(SHAPE, float)
        second[:] = 2
        assert (np.asarray(view).view(float) == 1).all()
        del view
        assert buffers.empty(SHAPE, float).ctypes.data == address
    assert address % buffers.PAGE == 0


def test_little_is_kept_during_a_task_and_nothing_after_it():
    with buffers.recycling():
        arrays = [buffers.empty(SHAPE, float) for _ in range(20)]
        del arrays[1:]
        assert len(buffers._POOL._free) == buffers._KEPT_A_TASK
    del arrays
    assert not buffers._POOL._free
