"""Small synthetic meshes, made and read with VTK itself."""

import numpy as np
import pytest

vtk = pytest.importorskip("vtk")
support = pytest.importorskip("vtkmodules.util.numpy_support")
to_numpy = support.vtk_to_numpy


def add(data, name, array):
    column = support.numpy_to_vtk(np.atleast_1d(array), deep=True)
    column.SetName(name)
    data.AddArray(column)


def through(algorithm, mesh):
    algorithm.SetInputData(mesh)
    algorithm.Update()
    return algorithm.GetOutput()


def image(column):
    mesh = vtk.vtkImageData()
    mesh.SetDimensions(10, 7, 1)
    add(mesh.GetPointData(), "u", column.copy())
    return mesh


def unstructured(mesh):
    return through(vtk.vtkAppendFilter(), mesh)


def box(origin=0.0, polyhedra=False):
    """4 × 3 × 2 unit cubes."""
    grid = vtk.vtkImageData()
    grid.SetDimensions(5, 4, 3)
    grid.SetOrigin(origin, 0, 0)
    mesh = unstructured(through(vtk.vtkImageDataToPointSet(), grid))
    return through(vtk.vtkConvertToPolyhedra(), mesh) if polyhedra else mesh


def positions(mesh, place):
    points = mesh if place == "point" else through(vtk.vtkCellCenters(), mesh)
    return to_numpy(points.GetPoints().GetData()).astype(float)


def flow(mesh, time):
    """With a vector U on its points and a scalar p on its cells."""
    add(mesh.GetPointData(), "U", np.sin(positions(mesh, "point") * [1, 2, 3] - time))
    add(mesh.GetCellData(), "p", np.cos(positions(mesh, "cell") @ [1, 2, 3] * time))
    return mesh


def stacked(*parts):
    arrays = [one.GetPointData().GetArray("U") for one in parts]
    arrays += [one.GetCellData().GetArray("p") for one in parts]
    return np.concatenate([to_numpy(array).ravel() for array in arrays])


def write(mesh, path, raw=False):
    writer = vtk.vtkXMLDataSetWriter()
    writer.SetFileName(str(path))
    writer.SetInputData(mesh)
    if raw:
        writer.SetEncodeAppendedData(False)
        writer.SetCompressorTypeToNone()
    writer.Write()
    return path


def read(path):
    reader = vtk.vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def write_pvd(folder, steps):
    """From a list of parts for each time."""
    rows = [
        f'<DataSet timestep="{time}" part="{j}" '
        f'file="{write(part, folder / f"s{j}_{i}.vtu").name}"/>'
        for i, (time, parts) in enumerate(steps.items())
        for j, part in enumerate(parts)
    ]
    text = f'<VTKFile type="Collection"><Collection>{"".join(rows[::-1])}</Collection></VTKFile>'
    (folder / "run.pvd").write_text(text)
    return folder / "run.pvd"
