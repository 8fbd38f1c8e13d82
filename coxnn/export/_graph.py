"""Building an ONNX graph with the operators of an array."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from coxnn._system.extras import import_extra

_OPSETS = {"": 20, "ai.onnx.ml": 3}
_IR_VERSION = 9  # The oldest that has those, so that old runtimes can open the file.
_IDENTITIES = {"Add": 0, "Sub": 0, "Mul": 1, "Div": 1}
# A runtime's error quotes the name of the node that failed.
_EQUAL_LENGTHS = "All inputs must have the same length: one value for each row"


def _nearly_identity(operator: str, constant: Any) -> bool:
    """Whether onnxruntime, which looks at a constant in float32, would wrongly drop the node."""
    if operator not in _IDENTITIES or isinstance(constant, Value) or np.size(constant) != 1:
        return False
    value, identity = float(np.ravel(constant)[0]), _IDENTITIES[operator]
    return value != identity and abs(value - identity) < (1e-6 if identity else 1e-37)


def _binary(operator: str, *, reflected: bool = False) -> Callable[["Value", Any], "Value"]:
    def apply(self: "Value", other: Any) -> "Value":
        if not reflected and _nearly_identity(operator, other):
            if operator in ("Mul", "Div"):
                return apply(apply(self, 2.0), other / 2)
            return self.apply("Sum", self.like(other if operator == "Add" else -other))
        other = self.like(other)
        operands = (other, self) if reflected else (self, other)
        compares = operator in ("Less", "LessOrEqual", "Greater", "GreaterOrEqual")
        return self.graph.node(operator, *operands, dtype=bool if compares else self.dtype)

    return apply


@dataclass(frozen=True, eq=False)
class Value:
    """A tensor in the graph. A constant operand is converted to its type."""

    graph: "Graph"
    name: str
    dtype: Any

    __array_ufunc__ = None  # NumPy then leaves `array * value` to __rmul__.
    __add__ = __radd__ = _binary("Add")
    __mul__ = __rmul__ = _binary("Mul")
    __sub__, __rsub__ = _binary("Sub"), _binary("Sub", reflected=True)
    __truediv__, __pow__, __matmul__ = _binary("Div"), _binary("Pow"), _binary("MatMul")
    __lt__, __le__ = _binary("Less"), _binary("LessOrEqual")
    __gt__, __ge__ = _binary("Greater"), _binary("GreaterOrEqual")
    maximum, minimum = _binary("Max"), _binary("Min")

    def like(self, other: Any) -> "Value":
        """Turn a constant into a tensor of this one's type."""
        return other if isinstance(other, Value) else self.graph.constant(other, self.dtype)

    def apply(self, operator: str, *integers: Any, dtype: Any = None, **attributes: Any) -> "Value":
        """Apply an operator whose further inputs, if any, are positions, axes or shapes."""
        more = (i if isinstance(i, Value) else self.graph.constant(i, np.int64) for i in integers)
        return self.graph.node(operator, self, *more, dtype=dtype or self.dtype, **attributes)

    def astype(self, dtype: Any) -> "Value":
        if dtype == self.dtype:
            return self
        return self.apply("Cast", dtype=dtype, to=self.graph.element_type(dtype))

    def take(self, positions: Any, axis: int) -> "Value":
        return self.apply("Gather", positions, axis=axis)

    def between(self, start: int, stop: int, axis: int) -> "Value":
        return self.apply("Slice", [start], [stop], [axis])

    def reshape(self, *shape: int) -> "Value":
        """A 0 keeps the size that the axis has."""
        return self.apply("Reshape", shape)

    def with_axis(self, axis: int) -> "Value":
        return self.apply("Unsqueeze", [axis])

    def sum(self, axis: int, *, keepdims: bool = False) -> "Value":
        return self.apply("ReduceSum", [axis], keepdims=int(keepdims))

    def clip(self, low: Any, high: Any) -> "Value":
        if np.ndim(low) or np.ndim(high):
            return self.maximum(low).minimum(high)
        return self.graph.node("Clip", self, self.like(low), self.like(high), dtype=self.dtype)

    def replaced(self, where: "Value", by: Any) -> "Value":
        return self.graph.node("Where", where, self.like(by), self, dtype=self.dtype)

    def share_of(self, total: "Value") -> "Value":
        """Divide by a sum of which this is a part, with 0 / 0 = 0."""
        return self / total.replaced(total <= 0, 1)

    def exp(self) -> "Value":
        return self.apply("Exp")

    def log(self) -> "Value":
        return self.apply("Log")

    def is_nan(self) -> "Value":
        return self.apply("IsNaN", dtype=bool)


def concatenate(values: list[Value], axis: int) -> Value:
    if len(values) == 1:
        return values[0]
    return values[0].graph.node("Concat", *values, dtype=values[0].dtype, axis=axis)


def softplus(z: Value) -> Value:
    return z.maximum(0) + ((0 - z.apply("Abs")).exp() + 1).log()


class Graph:
    def __init__(self) -> None:
        self.onnx = import_extra("onnx", "onnx")
        self._inputs: list[Any] = []
        self._outputs: list[Any] = []
        self._nodes: list[Any] = []
        self._constants: list[Any] = []
        self._count = 0
        self._required: list[Value] = []
        # Of shape (1,). It is computed last, when all the inputs are known.
        self.n_rows = Value(self, "coxnn/n_rows", np.int64)

    def _new(self, dtype: Any) -> Value:
        self._count += 1
        return Value(self, f"coxnn/{self._count}", dtype)

    def element_type(self, dtype: Any) -> int:
        return int(self.onnx.helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def _describe(self, name: str, dtype: Any, shape: list[Any] | None) -> Any:
        return self.onnx.helper.make_tensor_value_info(name, self.element_type(dtype), shape)

    def input(self, name: str, dtype: Any) -> Value:
        self._inputs.append(self._describe(name, dtype, ["n"]))
        self._required.append(Value(self, name, dtype))
        return self._required[-1]

    def ignored_input(self, name: str, dtype: Any) -> None:
        """Accept an input that nothing reads. Its default lets a request leave it out."""
        self._inputs.append(self._describe(name, dtype, [None]))
        self._constants.append(self.onnx.numpy_helper.from_array(np.empty(0, dtype), name))

    def _count_rows(self) -> None:
        """Define `n_rows`, by a lookup that is out of range unless the inputs' lengths agree."""
        later, self._nodes = self._nodes, []
        lengths = concatenate([i.apply("Shape", dtype=np.int64) for i in self._required], 0)
        longest = lengths.apply("ReduceMax")
        operands = [longest.name, (longest - lengths.apply("ReduceMin")).name]
        check = self.onnx.helper.make_node("Gather", operands, [self.n_rows.name], _EQUAL_LENGTHS)
        self._nodes += [check, *later]

    def output(self, name: str, value: Value, row_shape: list[int]) -> None:
        self._nodes.append(self.onnx.helper.make_node("Identity", [value.name], [name]))
        self._outputs.append(self._describe(name, value.dtype, ["n", *row_shape]))

    def constant(self, values: Any, dtype: Any = np.float64) -> Value:
        value = self._new(dtype)
        array = np.array(values, dtype=dtype, order="C")
        self._constants.append(self.onnx.numpy_helper.from_array(array, value.name))
        return value

    def node(self, operator: str, *inputs: Value, dtype: Any, **attributes: Any) -> Value:
        value, names = self._new(dtype), [operand.name for operand in inputs]
        self._nodes.append(self.onnx.helper.make_node(operator, names, [value.name], **attributes))
        return value

    def choose(self, test: Value, then: Callable[[], Value], otherwise: Value) -> Value:
        """Add what `then` builds as a branch, which is run only if the test holds."""
        outer, branches = self._nodes, {}
        for name, build in (("then_branch", then), ("else_branch", lambda: otherwise)):
            self._nodes = []
            result = build().apply("Identity")
            described = [self._describe(result.name, result.dtype, None)]
            branches[name] = self.onnx.helper.make_graph(self._nodes, name, [], described)
        self._nodes = outer
        return self.node("If", test, dtype=otherwise.dtype, **branches)

    def serialised(self, title: str, version: str, metadata: dict[str, str]) -> bytes:
        self._count_rows()
        helper, nodes = self.onnx.helper, []
        needed = {value.name for value in (*self._inputs, *self._outputs)}
        for node in reversed(self._nodes):  # Drop unused nodes, of which a runtime warns.
            if node.output[0] in needed:
                nodes.append(node)
                for user in (node, *(inner for a in node.attribute for inner in a.g.node)):
                    needed.update(user.input)
        constants = [constant for constant in self._constants if constant.name in needed]
        model = helper.make_model(
            helper.make_graph(nodes[::-1], title, self._inputs, self._outputs, constants),
            opset_imports=[helper.make_opsetid(*opset) for opset in _OPSETS.items()],
            ir_version=_IR_VERSION,
            producer_name="coxnn",
            producer_version=version,
        )
        helper.set_model_props(model, metadata)
        self.onnx.checker.check_model(model, full_check=True)
        return bytes(model.SerializeToString())
