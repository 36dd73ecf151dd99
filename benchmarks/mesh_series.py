"""A synthetic series of .vtu files with a million cells and 100 steps, through its .pvd file."""

import shutil

import numpy as np
import zarr

from benchmarks.harness import Table, measure
from benchmarks.whole_fit import fit, timed_fit

R, GAMMA, STEPS = 10, 1e-2, 100


def write(folder, side):
    """The series as VTK writes it by default, and the same values in row blocks."""
    import vtk
    from vtkmodules.util.numpy_support import numpy_to_vtk

    grid, to_points, to_cells = (
        vtk.vtkImageData(),
        vtk.vtkImageDataToPointSet(),
        vtk.vtkAppendFilter(),
    )
    grid.SetDimensions([side + 1] * 3)
    to_points.SetInputData(grid)
    to_cells.SetInputConnection(to_points.GetOutputPort())
    to_cells.Update()
    mesh, writer = to_cells.GetOutput(), vtk.vtkXMLUnstructuredGridWriter()
    writer.SetInputData(mesh)
    writer.SetCompressionLevel(1)

    (folder / "series").mkdir()
    z, y, x = np.indices([side] * 3).reshape(3, -1) / side
    values, rows = np.empty((side**3, STEPS)), []
    for step, time in enumerate(np.linspace(0, 1, STEPS)):
        values[:, step] = np.exp(
            -50 * ((x - 0.2 - 0.6 * time) ** 2 + (y - 0.5 - 0.2 * z * time) ** 2)
        )
        array = numpy_to_vtk(values[:, step].copy())
        array.SetName("p")
        mesh.GetCellData().AddArray(array)
        writer.SetFileName(str(folder / f"series/{step}.vtu"))
        writer.Write()
        rows.append(f'<DataSet timestep="{time}" file="{step}.vtu"/>')
    listing = f'<VTKFile type="Collection"><Collection>{"".join(rows)}</Collection></VTKFile>'
    (folder / "series/run.pvd").write_text(listing)
    zarr.create_array(folder / "rows", data=values, chunks=(side**2, STEPS), compressors=None)


def plain_read(series):
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    for step in range(STEPS):
        reader = vtkXMLUnstructuredGridReader()
        reader.SetFileName(str(series / f"{step}.vtu"))
        reader.Update()


def run(bench):
    bench.require_disk(6e9)
    side, series, store = (
        100 if bench.full else 30,
        bench.folder / "series",
        bench.folder / "m.zarr",
    )
    measure(write, bench.folder, side)
    rows = timed_fit(bench.folder / "rows", store, R, GAMMA)
    read = measure(plain_read, series, cold=[series], imports=["vtkmodules.vtkIOXML"])
    shutil.rmtree(store)
    job = series / "run.pvd", store, {"r": R, "gamma": GAMMA}
    whole = measure(fit, *job, cold=[series], imports=["vtkmodules.vtkIOXML"])
    table = Table(f"{side**3:,} cells, {STEPS} steps", "time", "peak memory", "÷ first two rows")
    for label, result in (
        ("fit from row blocks", rows),
        ("one plain read by VTK", read),
        ("fit from the .pvd file", whole),
    ):
        table.row(label, *result.cells, f"{result.seconds / (rows.seconds + read.seconds):.2f}")
