"""The decoder as an ONNX graph in double precision, from z (batch, r) to s (batch, n)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import linalg

from qmdask.base.arrays import Array
from qmdask.portable.arrays import Exported
from qmdask.snapshots.formats.catalog import require
from qmdask.version import __version__

DECODER = ("mean", "basis", "weights")  # the arrays with n rows that a graph holds

_OPSET, _IR_VERSION = 13, 7  # old enough for every runtime in use


class _Graph:
    """Nodes and constants. A call adds a node, and gives the name of its result."""

    def __init__(self) -> None:
        self.onnx = require("onnx", "onnx", "an .onnx file", verb="Writing")
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def __call__(
        self, operator: str, *inputs: str | Array | float, to: str = "", **how: Any
    ) -> str:
        names = [one if isinstance(one, str) else self._constant(one) for one in inputs]
        to = to or f"{operator}_{len(self.nodes)}"
        self.nodes.append(self.onnx.helper.make_node(operator, names, [to], **how))
        return to

    def _constant(self, values: Array | float) -> str:
        name = f"constant_{len(self.constants)}"
        self.constants.append(self.onnx.numpy_helper.from_array(np.asarray(values), name))
        return name

    def model(self, inputs: Mapping[str, int], outputs: Mapping[str, int]) -> Any:
        """The whole model, given the width of each input and output."""
        helper, double = self.onnx.helper, self.onnx.TensorProto.DOUBLE
        ends = [
            [helper.make_tensor_value_info(name, double, ["batch", side[name]]) for name in side]
            for side in (inputs, outputs)
        ]
        return helper.make_model(
            helper.make_graph(self.nodes, "decoder", *ends, self.constants),
            opset_imports=[helper.make_opsetid("", _OPSET)],
            ir_version=_IR_VERSION,
            producer_name="qmdask",
            producer_version=__version__,
        )


def decoder_graph(arrays: Exported) -> Any:
    """The ONNX model. Its operators take no complex numbers, so those give s_real and s_imag."""
    graph, (n, r) = _Graph(), arrays.shapes["basis"]
    features = _features(graph, arrays.small)
    if "guard_limit" in arrays.small:
        features = [_guarded(graph, graph("Concat", *features, axis=1), arrays.small)]
    terms = graph("Concat", "z", *features, axis=1)
    columns, mean = (
        np.hstack([arrays.whole("basis"), arrays.whole("weights")]),
        arrays.whole("mean"),
    )
    parts: dict[str, Any] = {"s": np.real}
    if np.iscomplexobj(mean):
        parts = {"s_real": np.real, "s_imag": np.imag}
    for name, part in parts.items():
        origin = np.where(np.isnan(mean), np.nan, part(mean))
        graph("Add", graph("MatMul", terms, part(columns).T), origin, to=name)
    return graph.model({"z": r}, dict.fromkeys(parts, n))


def _features(graph: _Graph, small: Mapping[str, Array]) -> list[str]:
    """The parts of h(z), each of shape (batch, some)."""
    parts = [_kernel(graph, small)] if "kernel_centres" in small else []
    if not len(small["exponents"]):
        return parts
    h = _products(graph, small["exponents"])
    if "product_scale" in small:
        h = graph("Mul", h, small["product_scale"])
    if (trend := small.get("feature_trend")) is not None:
        h = graph("Sub", h, graph("Add", graph("MatMul", "z", trend[:, 1:].T), trend[:, 0]))
    return [*parts, h]


def _guarded(graph: _Graph, h: str, small: Mapping[str, Array]) -> str:
    """`Guard.damped` of (batch, p) features."""
    limit, u = float(small["guard_limit"]), graph("MatMul", h, small["guard_whitening"].T)
    c = graph("CumSum", graph("Mul", u, u), np.array(1, np.int64))
    leverage = graph("Gather", c, np.array([-1], np.int64), axis=1)
    b = graph("Add", graph("Div", (limit - 1) * limit, graph("Max", leverage, limit)), 1.0)
    kept = graph("Mul", u, graph("Div", b, graph("Max", c, b)))
    damped = graph("MatMul", kept, small["guard_colouring"].T)
    return graph("Where", graph("Greater", leverage, limit), damped, h)


def _products(graph: _Graph, exponents: Array) -> str:
    """Each monomial as a product of columns of [z, 1], of which the last fills lower degrees."""
    r, degree = exponents.shape[1], exponents.sum(axis=1).max()
    counts = np.column_stack([exponents, degree - exponents.sum(axis=1)])
    first, *others = np.array([np.arange(r + 1).repeat(row) for row in counts], np.int64).T
    padded = graph("Pad", "z", np.array([0, 0, 0, 1], np.int64), 1.0)
    product = graph("Gather", padded, first, axis=1)
    for factors in others:
        product = graph("Mul", product, graph("Gather", padded, factors, axis=1))
    return product


def _kernel(graph: _Graph, small: Mapping[str, Array]) -> str:
    offsets = graph(
        "Sub", graph("Unsqueeze", "z", np.array([1], np.int64)), small["kernel_centres"]
    )
    scaled = graph("Div", offsets, small["kernel_lengths"])
    squared = graph("ReduceSumSquare", scaled, axes=[2], keepdims=0)
    if small["kernel_function"] == "gaussian":
        values = graph("Exp", graph("Mul", squared, -0.5))
    else:
        t = graph("Sqrt", graph("Mul", squared, 5.0))
        polynomial = graph("Add", graph("Add", t, 1.0), graph("Mul", squared, 5 / 3))
        values = graph("Mul", polynomial, graph("Exp", graph("Neg", t)))
    triangle = small["kernel_triangle"]  # ONNX has no triangular solve
    return graph(
        "MatMul", values, linalg.solve_triangular(triangle, np.eye(len(triangle)), lower=True).T
    )
