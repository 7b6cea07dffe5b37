"""Writes a loop as LLVM's intermediate language."""

import numpy as np

from pdd.autodiff.expression import Expr, Real

_INSTRUCTIONS = {
    "add": "fadd double {}, {}",
    "sub": "fsub double {}, {}",
    "mul": "fmul double {}, {}",
    "neg": "fneg double {}",
    "reciprocal": "fdiv double 1.0, {}",
    "less": "fcmp olt double {}, {}",
    "at_most": "fcmp ole double {}, {}",
    "where": "select i1 {}, double {}, double {}",
    "sqrt": "call double @llvm.sqrt.f64(double {})",
}
LIBRARY_FUNCTIONS = ("exp", "expm1", "log", "log1p", "tanh")
_INSTRUCTIONS |= {name: f"call double @{name}(double {{}})" for name in LIBRARY_FUNCTIONS}
_DECLARATIONS = "\n".join(f"declare double @{name}(double) #0" for name in (*LIBRARY_FUNCTIONS, "llvm.sqrt.f64"))

_FUNCTION = """{declarations}
define void @loop(i64 %count, ptr %arrays) {{
entry:
{entry}
br label %body
body:
%i = phi i64 [0, %entry], [%following, %next]
{body}
br label %next
next:
%following = add i64 %i, 1
%more = icmp slt i64 %following, %count
br i1 %more, label %body, label %done
done:
ret void
}}
attributes #0 = {{ nounwind readnone }}
"""


class Emitter:
    """Numbers go into a table and not into the code, so that new parameter values need no new compilation."""

    def __init__(self, bound: dict[int, np.ndarray]) -> None:
        self.constants: list[float] = []
        self.arrays: list[np.ndarray] = []  # in the order of the loop's argument, after the constants
        self._bound = bound
        self._pointers: dict[int, str] = {}
        self._names: dict[Expr, str] = {}
        self._body: list[str] = []

    def loop(self, condition: Real, writes: list[tuple[Expr, Real, bool]]) -> str:
        if condition is not None:
            self._body += [f"br i1 {self._value(condition)}, label %taken, label %next", "taken:"]
        for place, value, accumulate in writes:
            result, address = self._value(value), self._address(place)
            if accumulate:
                result = self._emit(f"fadd double {self._emit(f'load double, ptr {address}')}, {result}")
            self._body.append(f"store double {result}, ptr {address}")
        entry = (
            f"%p{k} = getelementptr ptr, ptr %arrays, i64 {k}\n%a{k} = load ptr, ptr %p{k}"
            for k in range(len(self.arrays) + 1)
        )
        return _FUNCTION.format(declarations=_DECLARATIONS, entry="\n".join(entry), body="\n".join(self._body))

    def _emit(self, instruction: str) -> str:
        name = f"%v{len(self._body)}"
        self._body.append(f"{name} = {instruction}")
        return name

    def _value(self, x: Real) -> str:
        if type(x) is not Expr:
            if x in (0, 1):
                return f"{abs(x):.1f}"
            self.constants.append(x)
            return self._read("%a0", str(len(self.constants) - 1))
        if x not in self._names:
            self._names[x] = self._evaluate(x)
        return self._names[x]

    def _evaluate(self, x: Expr) -> str:
        if x.op == "given":
            return self._value(x.args[0])
        if x.op == "piecewise":
            return self._polynomial(x.detail.coefficients, self._value(x.args[0]))
        if x.op != "load":
            return self._emit(_INSTRUCTIONS[x.op].format(*map(self._value, x.args)))
        if self._bound[x.detail[0]].dtype == np.int32:
            return self._emit(f"sext i32 {self._emit(f'load i32, ptr {self._address(x)}')} to i64")
        return self._emit(f"load double, ptr {self._address(x)}")

    def _pointer(self, array: np.ndarray) -> str:
        if id(array) not in self._pointers:
            self.arrays.append(array)
            self._pointers[id(array)] = f"%a{len(self.arrays)}"
        return self._pointers[id(array)]

    def _read(self, pointer: str, index: str) -> str:
        address = self._emit(f"getelementptr double, ptr {pointer}, i64 {index}")
        return self._emit(f"load double, ptr {address}")

    def _address(self, place: Expr) -> str:
        array, column = self._bound[place.detail[0]], place.detail[1]
        row = "%i" if not place.args else self._value(r) if isinstance(r := place.args[0], Expr) else int(r)
        kind, width = "i32" if array.dtype == np.int32 else "double", array.shape[1] if array.ndim > 1 else 1
        return self._emit(f"getelementptr [{width} x {kind}], ptr {self._pointer(array)}, i64 {row}, i64 {column}")

    def _polynomial(self, coefficients: np.ndarray, x: str) -> str:
        pieces, width = coefficients.shape
        clipped = self._emit(f"select i1 {self._emit(f'fcmp ogt double {x}, 0.0')}, double {x}, double 0.0")  # NaN too
        inside = self._emit(f"fcmp olt double {clipped}, {pieces}.0")
        clipped = self._emit(f"select i1 {inside}, double {clipped}, double {pieces - 1}.0")
        piece = self._emit(f"fptosi double {clipped} to i64")
        offset = self._emit(f"fsub double {x}, {self._emit(f'sitofp i64 {piece} to double')}")
        offset = self._emit(f"fsub double {offset}, 0.5")
        row = self._emit(f"getelementptr [{width} x double], ptr {self._pointer(coefficients)}, i64 {piece}")
        total = self._read(row, str(width - 1))
        for k in reversed(range(width - 1)):
            total = self._emit(f"fmul double {total}, {offset}")
            total = self._emit(f"fadd double {total}, {self._read(row, str(k))}")
        return total
