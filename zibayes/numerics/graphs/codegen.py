"""Turn a PyTensor log density into a kernel.

PyTensor differentiates the graph; this module prints the result as one numba loop. PyTensor's own numba
backend compiles every scalar Op separately and rewrites the graph in each new process, which costs many
seconds for a Hessian. A printed loop compiles in about a second and is then loaded from disk.
"""

import hashlib
import sys
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from types import ModuleType

import pytensor
import pytensor.tensor as pt
from numba.core.ccallback import CFunc
from pytensor.graph.basic import Constant
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort

from zibayes.numerics.kernels.cache import cached_cfunc, keep, recall
from zibayes.numerics.kernels.kernel import SIGNATURE, Kernel
from zibayes.numerics.special.ops import BLOCK_LINES, BlockPrimitive, Primitive, Tensor

LogDensity = Callable[[Sequence[Tensor], Sequence[Tensor]], Tensor]

_LOADING = threading.Lock()  # another thread must not meet a module that is still compiling
_ZERO, _ONE = "0.0", "1.0"
_TEMPLATES = {
    "Sub": "{} - {}",
    "Neg": "-{}",
    "TrueDiv": "{} / {}",
    "Log": "log({})",
    "EQ": "{} == {}",
    "LT": "{} < {}",
    "GT": "{} > {}",
    "Switch": "select({}, {}, {})",
}
_MODULE = """\
import numpy as np
from zibayes.numerics.special.elementary import log, select
from zibayes.numerics.kernels.kernel import BLOCK, LANES
{imports}

def loop(work, count):
    {body}
"""
_LOOP = "for i in range((count + LANES - 1) // LANES * LANES):"


@dataclass
class _BlockCall:
    """One call of the function of a `BlockPrimitive`."""

    function: str
    array: str
    loop: list[str]  # it writes the arguments into the array
    order: int = 0  # the highest that is asked of it

    def lines(self) -> list[str]:
        call = f"{self.function}({self.array}.reshape({BLOCK_LINES}, BLOCK), count, {self.order})"
        return [f"{self.array} = np.empty({BLOCK_LINES} * BLOCK)", *self.loop, call]


class _Printer:
    """Straight-line code for a scalar graph, with each distinct expression computed once."""

    def __init__(self, inputs: dict[Tensor, int]) -> None:
        self.assigned: dict[str, str] = {}
        self.imports: set[str] = set()
        self.blocks: dict[tuple[str, ...], _BlockCall] = {}  # by their function's name and its arguments
        self.names = {
            variable: self._assign(f"work[{slot} * BLOCK + i]") for variable, slot in inputs.items()
        }

    def source(self, outputs: dict[int, Tensor]) -> str:
        for node in toposort(list(outputs.values())):
            self.names[node.outputs[0]] = self._apply(node.op.scalar_op, [self._name(x) for x in node.inputs])
        lines = self._loop({f"work[{slot} * BLOCK + i]": self._name(x) for slot, x in outputs.items()})
        lines = [*(line for call in self.blocks.values() for line in call.lines()), *lines]
        return _MODULE.format(imports="\n".join(sorted(self.imports)), body="\n    ".join(lines))

    def _loop(self, stores: dict[str, str]) -> list[str]:
        """Return a loop of the lines so far, and then these stores. The compiler drops the lines that none needs."""
        pairs = [*((name, expression) for expression, name in self.assigned.items()), *stores.items()]
        return [_LOOP, *(f"    {target} = {value}" for target, value in pairs)]

    def _from_block(self, op: BlockPrimitive, arguments: list[str]) -> str:
        """Return the name of one result of a block function, which is called once for each set of arguments."""
        if (key := (op.name, *arguments)) not in self.blocks:
            array = f"block{len(self.blocks)}"
            stores = {f"{array}[{k} * BLOCK + i]": argument for k, argument in enumerate(arguments)}
            self.blocks[key] = _BlockCall(op.name, array, self._loop(stores))
        call = self.blocks[key]
        call.order = max(call.order, op.order)
        return self._assign(f"{call.array}[{op.line} * BLOCK + i]")

    def _name(self, variable: Tensor) -> str:
        """Return the Python name of a variable of the graph, or the literal of a constant."""
        return repr(float(variable.data)) if isinstance(variable, Constant) else self.names[variable]

    def _assign(self, expression: str) -> str:
        """Return the name that holds an expression, and add a line for it if it is new."""
        return self.assigned.setdefault(expression, f"v{len(self.assigned)}")

    def _apply(self, op: Op, arguments: list[str]) -> str:
        """Generate the source code of one scalar operation, and return the name or literal of its result."""
        kind = type(op).__name__
        if isinstance(op, Primitive):
            self.imports.add(f"from {op.function.__module__} import {op.function.__name__}")
            if isinstance(op, BlockPrimitive):
                return self._from_block(op, arguments)
            return self._assign(f"{op.function.__name__}({', '.join(arguments)})")
        if kind in ("Second", "Cast", "Identity"):
            return arguments[-1]
        if kind == "Mul":
            return _ZERO if _ZERO in arguments else self._join(" * ", arguments, neutral=_ONE)
        if kind == "Add":
            return self._join(" + ", arguments, neutral=_ZERO)
        return self._assign(_TEMPLATES[kind].format(*arguments))

    def _join(self, sign: str, arguments: list[str], neutral: str) -> str:
        """Generate the code of a sum or product without its `neutral` arguments (0 or 1); return the result's name."""
        kept = [argument for argument in arguments if argument != neutral] or [neutral]
        return kept[0] if len(kept) == 1 else self._assign(sign.join(kept))


def _print_kernel(log_density: LogDensity, predictors: int, data_columns: int, derivatives: int) -> str:
    """Differentiate a log density up to `derivatives` times, and return the source of the loop that evaluates it."""
    eta, data = ([pt.dscalar() for _ in range(n)] for n in (predictors, data_columns))
    value = log_density(eta, data)
    gradient = pytensor.grad(value, eta) if derivatives else []
    inputs = {variable: slot for slot, variable in enumerate([*eta, *data])}
    outputs = dict(enumerate([value, *gradient], start=len(inputs)))
    first = len(inputs) + len(outputs)
    for order in range(derivatives - 1):
        direction = [pt.dscalar() for _ in eta]
        inputs |= {
            variable: slot for slot, variable in enumerate(direction, start=first + 2 * order * predictors)
        }
        along = sum(slope * step for slope, step in zip(gradient, direction, strict=True))
        gradient = pytensor.grad(along, eta, disconnected_inputs="ignore")
        outputs |= dict(enumerate(gradient, start=first + predictors))
    return _Printer(inputs).source(outputs)


def _load_kernel(
    key: str, log_density: LogDensity, predictors: int, data_columns: int, derivatives: int
) -> CFunc:
    """Compile a kernel, or load its source and machine code from the cache."""
    name = "zibayes_kernel_" + hashlib.sha256(f"{key}{derivatives}".encode()).hexdigest()[:16]
    with _LOADING:
        if name in sys.modules:
            return sys.modules[name].kernel
        if (source := recall(name)) is None:
            keep(name, source := _print_kernel(log_density, predictors, data_columns, derivatives).encode())
        module = sys.modules[name] = ModuleType(name)  # numba's cached code imports it by name
        try:
            exec(compile(source, f"<{name}>", "exec"), vars(module))
            module.__dict__["kernel"] = cached_cfunc(
                SIGNATURE, module.loop, error_model="numpy", fastmath={"contract"}
            )
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name].kernel


def compile_kernel(
    key: str, log_density: LogDensity, predictors: int, data_columns: int, rows_share_work: bool = False
) -> Kernel:
    """Make the kernel of an elementwise log density. Equal keys must mean equal densities."""
    return Kernel(
        key, partial(_load_kernel, key, log_density, predictors, data_columns), True, rows_share_work
    )
