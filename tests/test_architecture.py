"""The rules of docs/architecture.md that no linter holds."""

import ast
import inspect
from pathlib import Path

import numpy as np
import pytest

import qmdask as qm
from qmdask.rom import Galerkin, Interpolation, LearntStep, Lspg

SOURCE = Path(qm.__file__).parent
CLASSES = qm.QuadraticManifold, qm.Sensors, qm.Spectrum, qm.Stream, qm.datasets.Splits
CLASSES += Galerkin, LearntStep, Interpolation, Lspg
# Their values are data or lists, which the code that uses them checks.
NOT_PLAIN = {"features", "gamma", "center", "noise", "inner_product", "Spectrum.errors"}
TRICKY = {"progress", "storage_options", "dt", "atol", "r", "tol", "rank", "component", "guard"}


def public_callables():
    for module in (qm, qm.rom, qm.plotting, qm.datasets):
        yield from filter(inspect.isfunction, (getattr(module, name) for name in module.__all__))
    for owner in CLASSES:
        yield from (getattr(owner, name) for name in dir(owner) if name[0] != "_")
    yield qm.Stream


def plain_options():
    for function in dict.fromkeys(filter(callable, public_callables())):
        for name, parameter in inspect.signature(function).parameters.items():
            is_plain = isinstance(parameter.default, bool | int | float | str)
            optional = name in TRICKY and parameter.default is None
            if (is_plain or optional) and not {name, function.__qualname__} & NOT_PLAIN:
                yield pytest.param(function, name, id=f"{function.__qualname__}-{name}")


@pytest.mark.parametrize(("function", "name"), list(plain_options()))
def test_every_plain_option_is_checked_before_anything_else(function, name):
    parameters = inspect.signature(function).parameters
    required = {key: 1 for key, one in parameters.items() if one.default is one.empty}
    required |= {"name": "parabola"} if "name" in required else {}
    default = parameters[name].default
    wrong = ["no", np.ones(2)] + [True] * (name != "progress" and not isinstance(default, bool))
    wrong = wrong[:2] if name == "guard" else wrong
    takes_none = default is None or default is False or name == "scale"
    for value in wrong + [None] * (not takes_none):
        with pytest.raises(qm.InputError, match=f"{name}= (must be|takes)"):
            function(**required | {name: value})


def test_a_flag_that_is_no_flag_replaces_nothing(tmp_path):
    wave = np.sin(np.outer(np.arange(30), np.linspace(0, 1, 12)))
    qm.fit(wave, r=2, store=tmp_path)
    with pytest.raises(qm.InputError, match="overwrite= must be True or False, not 'no'"):
        qm.fit(wave, r=3).save(tmp_path, overwrite="no")
    assert qm.load(tmp_path).r == 2


def private_names(tree):
    """The private attributes that a module reads of other objects than self, and those it owns."""
    read, own = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            own.add(node.name)
        elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
            own.add(node.target.id)
        elif isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[1] != "_":
            if ast.unparse(node.value) not in ("self", "cls", "os"):
                read.add(node.attr)
            elif isinstance(node.ctx, ast.Store):
                own.add(node.attr)
    return read, own


def test_no_module_reaches_into_anothers_private_attributes():
    found = {}
    for file in SOURCE.rglob("*.py"):
        read, own = private_names(ast.parse(file.read_text("utf-8")))
        found |= {file.name: read - own} if read - own else {}
    assert found.keys() == {"internals.py"}  # which keeps all that we need of other libraries'
