"""OpenFOAM's files as OpenFOAM itself reads them."""

from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from qmdask import InputError, QmdaskWarning, open_snapshots
from qmdask.snapshots.labels.volumes import volumes
from tests.snapshots.formats.writers import (
    N,
    Series,
    collated,
    foam_case,
    foam_field,
    foam_head,
    foam_list,
    foam_mesh,
    openfoam_regions,
    openfoam_surfaces,
    put,
)
from tests.snapshots.forms import values

RAMP = np.arange(N) + 0.125


def binary(numbers, dtype):
    return b"\n%d\n(%s)" % (len(numbers), np.array(numbers, dtype).tobytes())


def read(folder, text):
    foam_case(folder, range(N + 1))
    put(folder / "0/p", text)
    put(folder / "0/defaults", b"p0 1; inlet { p 2; }")
    put(folder / "constant/site", b'#includeIfPresent "none"\np0 7; inlet { T 3; }')
    return values(open_snapshots(folder, variables="p"))[:, 0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (foam_field(b"uniform $p0", b'#include "defaults"\n#include "<constant>/site"\n'), 7),
        (foam_field(b"uniform $p0", b"p0 1; p0 7;", b"p0 9;"), 7),
        (foam_field(b"$a", b"p0 7; a uniform $p0; p0 9;"), 7),
        (
            foam_field(
                b"uniform ${inlet.p}", b'#include "defaults"\n#include "../constant/site"\n'
            ),
            2,
        ),
        (foam_field(b"uniform $:b.p", b"a { p 7; } b { $a; }"), 7),
        (foam_field(b"uniform 1", after=b"internalField uniform 7;"), 7),
        (foam_field(b"uniform 2", b"referenceLevel 5;"), 7),
        (foam_field(RAMP, after=b"referenceLevel 1e5;"), RAMP + 1e5),
        (foam_field(RAMP, after=b';\n#remove ("inlet.*" a)\n// the end'), RAMP),
        (foam_field(b"nonuniform List<scalar> 6{7}"), 7),
        (foam_field(b"nonuniform 6(1 2 3 4 5 6)"), np.arange(1, 7)),
        (
            foam_field(b"nonuniform List<scalar> 6(1 2 // by hand\n 3 /* 9 */ 4 5 6)"),
            np.arange(1, 7),
        ),
        (foam_field(b"uniform ( 7 )", kind="SphericalTensor"), 7),
        *[
            (
                foam_field(b"nonuniform List<scalar>" + binary(RAMP, kind), form="binary", arch=a),
                RAMP,
            )
            for kind, a in [(">f8", "MSB;label=32;scalar=64"), ("<f4", "LSB;label=64;scalar=32")]
        ],
    ],
    ids=lambda _: "",
)
def test_a_fields_values(tmp_path, text, expected):
    assert_array_equal(read(tmp_path, text), np.broadcast_to(expected, N))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (foam_field(RAMP).replace(b"3.125", b"\0" * 5), "damaged"),
        (foam_field(RAMP).replace(b"3.125", b""), "5 of 6 numbers"),
        (foam_field(RAMP[1:]), "5 values for 6 cells"),
        (foam_field(RAMP)[:-5], "truncated"),
        (foam_field(b"nonuniform 6(1 2 3 \0\0 5 6)"), "only OpenFOAM can evaluate"),
        (foam_field(b'uniform #calc "1+1"'), "#calc, which only OpenFOAM"),
        (foam_field(b"uniform $p0"), r"\$p0, which only OpenFOAM"),
        (foam_field(b"uniform $p0", b"#ifeq a b\np0 1;\n#endif\n"), "uses #ifeq"),
        (foam_field(b"uniform $p0", b'p0 1;\n#include "lost"\n'), "lost, which is missing"),
        (foam_field(b"uniform 1", b'#include "p"\n'), "Cannot read"),
        (foam_field(b"uniform $a", b"a 1;" + b"a $a $a;" * 60), "only OpenFOAM can evaluate"),
    ],
    ids=lambda one: one if isinstance(one, str) else "",
)
def test_what_cannot_be_read_is_an_error_at_once(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize("name", ["points", "faces", "owner"])
def test_a_damaged_mesh_is_an_error(tmp_path, name):
    read(tmp_path, foam_field(RAMP))
    data = (file := tmp_path / "constant/polyMesh" / name).read_bytes()
    file.write_bytes(data[:-30] + bytes(10) + data[-20:])
    with pytest.raises(InputError, match=f"polyMesh/{name}"):
        open_snapshots(tmp_path)


def test_processors_with_labels_of_64_bits_and_a_time_that_one_lacks(tmp_path):
    foam_case(tmp_path, range(N + 1))
    for j, cells in enumerate([[5, 1, 3], [4, 0, 2]]):
        head = foam_head("labelList", "binary", "LSB;label=64;scalar=64")
        put(
            tmp_path / f"processor{j}/constant/polyMesh/cellProcAddressing",
            head,
            binary(cells, "<i8"),
        )
        for time in range(j + 2):
            put(tmp_path / f"processor{j}/{time}/p", foam_field(time + RAMP[cells]))
    with pytest.warns(QmdaskWarning, match=r"Time 2 .* lacks 'p'"):
        assert_array_equal(values(open_snapshots(tmp_path)).T, [RAMP, RAMP + 1])
    (tmp_path / "processor1/1/p").unlink()
    with pytest.raises(InputError, match="processor1/1/p is missing"), pytest.warns(QmdaskWarning):
        values(open_snapshots(tmp_path))


def test_regions_are_chosen_by_name_and_those_without_the_field_are_named(tmp_path):
    openfoam_regions(series := Series(tmp_path, [1, 2], parts=2))
    assert_array_equal(values(open_snapshots(tmp_path, variables="r1/u")), series.matrix[N:])
    foam_mesh(tmp_path / "constant/solid", range(4))
    for time in (1, 2):
        put(tmp_path / f"{time}/solid/T", foam_field(b"uniform %d" % time))
    with pytest.warns(QmdaskWarning, match=r"'u' .* not read in the regions solid"):
        assert open_snapshots(tmp_path, variables="u").layout.mesh.count("cell") == 2 * N
    both = open_snapshots(tmp_path, variables=["solid/T", "r0/u"])
    assert_array_equal(values(both), np.vstack([[[1, 2]] * 3, series.matrix[:N]]))


def test_a_folder_of_sampled_surfaces(tmp_path):
    openfoam_surfaces(Series(tmp_path, [0.25, 0.5, 10]))
    (tmp_path / "0.75").mkdir()
    with pytest.warns(QmdaskWarning, match=r"Time 0.75 .* lacks 'u_plane.raw'"):
        assert open_snapshots(tmp_path).times.tolist() == [0.25, 0.5, 10]
    put(tmp_path / "0.75/p_plane.raw", b"")
    with pytest.raises(InputError, match=r"several files.*\*/p_plane.raw"):
        open_snapshots(tmp_path)


def test_volumes_of_concave_cells_far_from_the_origin(tmp_path):
    widths, letter_l = np.linspace(0.3, 1.2, N), [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]
    foam_case(tmp_path, 5.4e6 + np.append(0, widths.cumsum()), outline=letter_l)
    put(tmp_path / "0/p", foam_field(RAMP))
    assert_allclose(volumes(open_snapshots(tmp_path).layout), 3 * widths, rtol=1e-8)


@pytest.mark.parametrize("with_start", [False, True])
def test_a_mesh_that_a_mesher_left_in_a_time_folder(tmp_path, with_start):
    foam_case(tmp_path, range(3))
    foam_mesh(tmp_path / "1", range(4))
    foam_mesh(tmp_path / "2", range(N + 1))
    for time in (2, 3, 4):
        put(tmp_path / f"{time}/p", foam_field(time + RAMP))
    if with_start:
        put(tmp_path / "0/p", foam_field(b"uniform 0"))
    with pytest.warns(QmdaskWarning, match="earlier mesh") if with_start else nullcontext():
        snapshots = open_snapshots(tmp_path, variables="p")
    assert_array_equal(values(snapshots), RAMP[:, None] + [2, 3, 4])


@pytest.mark.parametrize("home", ["processors", "processors2"])
def test_collated_folders_with_a_copied_start_and_a_processor_without_cells(tmp_path, home):
    foam_case(tmp_path, range(N + 1))
    numbers = [foam_head("labelList") + foam_list(one) for one in (range(N), [])]
    put(tmp_path / home / "constant/polyMesh/cellProcAddressing", collated(numbers))
    put(tmp_path / home / "0/p", foam_field(b"uniform 7"))
    empty = foam_field(b"nonuniform List<scalar> 0", form="binary")
    put(tmp_path / home / "1/p", collated([foam_field(RAMP), empty]))
    assert_array_equal(values(open_snapshots(tmp_path)).T, [np.full(N, 7), RAMP])
