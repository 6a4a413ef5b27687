"""MATLAB's operators and functions on real matrices. Whatever is not known exactly is an InputError."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from sqjax._errors import InputError
from sqjax._files.limits import MAX_ENTRIES, check_entries
from sqjax._files.matlab.reductions import REDUCTIONS, reduce

Value = Float[np.ndarray, "_rows _columns"]

ELEMENTARY = {
    name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "log2", "log10")
}
ELEMENTARY |= {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
ELEMENTARY |= {"sqrt": "sqrt", "abs": "abs", "sign": "sign"}
"""MATLAB's and NumPy's names for the functions of one number."""

_MAX_WORK, _MAX_MATRIX_POWER = 100 * MAX_ENTRIES, 1000  # judgements, which bound the time that a script takes
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
FILLED = {"zeros": np.zeros, "ones": np.ones, "eye": lambda shape: np.eye(*shape)}


def _sind(angle: Value) -> Value:
    return np.where(angle % 180 == 0, 0.0, np.sin(np.deg2rad(angle)))


def _inverse(value: Value) -> Value:
    return solve(value, np.eye(min(value.shape)))


_OF_ONE: dict[str, Callable[[Value], Any]] = {name: getattr(np, own) for name, own in ELEMENTARY.items()} | {
    "sind": _sind,
    "cosd": lambda angle: _sind(angle + 90),
    "tand": lambda angle: _sind(angle) / _sind(angle + 90),
    "asind": lambda value: np.rad2deg(np.arcsin(value)),
    "acosd": lambda value: np.rad2deg(np.arccos(value)),
    "atand": lambda value: np.rad2deg(np.arctan(value)),
    "sec": lambda angle: 1 / np.cos(angle),
    "csc": lambda angle: 1 / np.sin(angle),
    "cot": lambda angle: 1 / np.tan(angle),
    "deg2rad": np.deg2rad,
    "rad2deg": np.rad2deg,
    "floor": np.floor,
    "ceil": np.ceil,
    "fix": np.trunc,
    "round": lambda value: np.trunc(value + np.copysign(np.nextafter(0.5, 0), value)),
    "length": lambda value: max(value.shape) if value.size else 0,
    "numel": np.size,
    "inv": _inverse,
    "det": np.linalg.det,
    "fliplr": np.fliplr,
    "flipud": np.flipud,
    **dict.fromkeys(("transpose", "ctranspose"), np.transpose),
    **dict.fromkeys(("double", "full", "real"), np.asarray),
}
_OF_TWO = {"atan2": np.arctan2, "hypot": np.hypot, "min": np.fmin, "max": np.fmax, "power": np.power}
_SHAPING = ("size", "diag", "blkdiag", "kron", "repmat", "reshape", "horzcat", "vertcat")
KNOWN_FUNCTIONS = frozenset((*_OF_ONE, *_OF_TWO, *FILLED, *_SHAPING, *REDUCTIONS))


class MatrixArithmetic:
    """Accounts for each matrix before it is made, so that a short script cannot fill the memory."""

    def __init__(self) -> None:
        self.work = 0

    def spend(self, shape: Sequence[int]) -> None:
        check_entries(shape, "a matrix")
        self.work += shape[0] * shape[1]
        if self.work > _MAX_WORK:
            raise InputError(f"the script makes more than the limit of {_MAX_WORK:,} entries")

    def join(self, blocks: Sequence[Value], axis: int) -> Value:
        blocks = [block for block in blocks if block.size]
        widths = list(dict.fromkeys(block.shape[1 - axis] for block in blocks))
        if len(widths) > 1:
            hint = "" if axis else " (a comma parts entries, so a decimal mark must be a point)"
            what = "blocks differ in height" if axis else "rows differ in length"
            raise InputError(f"{what}: {widths[0]} and {widths[1]}{hint}")
        if not blocks:
            return np.zeros((0, 0))
        length = sum(block.shape[axis] for block in blocks)
        self.spend((widths[0], length) if axis else (length, widths[0]))
        return np.concatenate(blocks, axis=axis)

    def colon(self, bounds: Sequence[Value]) -> Value:
        """first:last, or first:step:last."""
        if len(bounds) > 3 or any(bound.size != 1 or not np.isfinite(bound).all() for bound in bounds):
            raise InputError("a range needs two or three finite numbers")
        first, last = bounds[0].item(), bounds[-1].item()
        step = bounds[1].item() if len(bounds) == 3 else 1.0
        # As in MATLAB, rounding does not cost 0:0.1:0.3 its last entry.
        steps = (last - first) / step * (1 + 1e-14) if step else -1.0
        count = int(np.floor(np.clip(steps, -1, 1e15))) + 1
        self.spend((1, count))
        return first + step * np.arange(count)[None]

    def combine(self, operator: str, left: Value, right: Value) -> Value:
        if operator == "*" and left.size != 1 and right.size != 1:
            if left.shape[1] != right.shape[0]:
                raise InputError(f"the sizes {left.shape} and {right.shape} do not fit *")
            self.spend(left.shape)
            self.spend((left.shape[0], right.shape[1]))
            return left @ right
        if operator == "\\" and left.size != 1:
            self.spend(left.shape)
            self.spend(right.shape)
            return solve(left, right)
        if operator == "/" and right.size != 1:
            return self.combine("\\", right.T, left.T).T
        if operator == "^" and (left.size != 1 or right.size != 1):
            if right.size != 1 or right.item() % 1 or abs(right.item()) > _MAX_MATRIX_POWER:
                raise InputError(f"of a matrix, only a whole power up to {_MAX_MATRIX_POWER} is evaluated")
            if left.shape[0] != left.shape[1]:
                raise InputError("^ needs a square matrix")
            self.spend(left.shape)
            power = int(right.item())
            return np.linalg.matrix_power(left if power >= 0 else _inverse(left), abs(power))
        if operator.endswith("\\"):
            operator, left, right = "./", right, left
        return self.entrywise(operator, _OPERATORS[operator[-1]], left, right)

    def entrywise(self, name: str, function: Callable[..., Any], left: Value, right: Value) -> Value:
        try:
            shape = np.broadcast_shapes(left.shape, right.shape)
        except ValueError:
            raise InputError(f"the sizes {left.shape} and {right.shape} do not fit {name}") from None
        self.spend(shape)
        if function is np.power and ((left < 0) & (right != np.round(right))).any():
            raise InputError("its value is complex")
        return function(left, right)

    def call(self, name: str, arguments: Sequence[Value], option: str | None = None) -> Value:
        """`option` is a last argument in quotes, as in norm(A, 'fro')."""
        match name, arguments:
            case _, [left, right] if name in _OF_TWO and option is None:
                return self.entrywise(name, _OF_TWO[name], left, right)
            case _, [value, *_] if name in REDUCTIONS:
                self.spend(value.shape)
                try:
                    result = reduce(name, arguments, option and option.lower())
                except ValueError as error:
                    raise InputError(f"{name}: {error}") from None
                if result is not None:
                    return np.atleast_2d(np.asarray(result, float))
            case _ if option is not None and not (name in FILLED and option == "double"):
                pass
            case _, [value] if name in _OF_ONE:
                self.spend(value.shape)
                try:
                    result = np.atleast_2d(np.asarray(_OF_ONE[name](value), float))
                except ValueError as error:
                    raise InputError(f"{name}: {error}") from None
                if np.isnan(result).any() and np.isfinite(value).all():
                    raise InputError(f"the value of {name} is complex")
                return result
            case _ if name in FILLED:
                self.spend(shape := _shape(name, arguments) if arguments else (1, 1))
                return FILLED[name](shape)
            case "size", [value]:
                return np.array([value.shape], float)
            case "size", [value, axis] if axis.size == 1:
                return np.array([[(*value.shape, 1)[min(whole_numbers(axis, least=1)[0], 3) - 1]]], float)
            case "diag", [value]:
                return self.diagonal(value, 0)
            case "diag", [value, offset] if offset.size == 1:
                return self.diagonal(value, whole_numbers(offset, least=-MAX_ENTRIES)[0])
            case "blkdiag", _:
                return self.block_diagonal(arguments)
            case "kron", [left, right]:
                self.spend((left.shape[0] * right.shape[0], left.shape[1] * right.shape[1]))
                return np.kron(left, right)
            case "repmat", [value, *sizes] if sizes:
                return self.call("kron", [self.call("ones", sizes), value])
            case "reshape", [value, *sizes] if np.prod(shape := _shape(name, sizes)) == value.size:
                self.spend(shape)
                return value.reshape(shape, order="F")
            case "horzcat" | "vertcat", _:
                return self.join(arguments, axis=int(name == "horzcat"))
        raise InputError(f"{name} is not evaluated with these arguments")

    def diagonal(self, value: Value, offset: int) -> Value:
        self.spend((value.size + abs(offset),) * 2 if 1 in value.shape else (abs(offset) + 1, 1))
        if 1 in value.shape:
            return np.diag(value.ravel(), offset)
        return np.diag(value, offset).copy()[:, None]

    def block_diagonal(self, blocks: Sequence[Value]) -> Value:
        self.spend(shape := [sum(block.shape[axis] for block in blocks) for axis in (0, 1)])
        result, row, column = np.zeros(shape), 0, 0
        for block in blocks:
            result[row : row + block.shape[0], column : column + block.shape[1]] = block
            row, column = row + block.shape[0], column + block.shape[1]
        return result


def solve(left: Value, right: Value) -> Value:
    """left⁻¹ right."""
    if left.shape != (len(right),) * 2:
        raise InputError(f"a matrix of size {left.shape} is not square, or does not fit what it divides")
    # Scaled first, so that units alone do not make a matrix singular.
    with np.errstate(all="ignore"):
        scaled = functools.reduce(
            lambda matrix, axis: matrix / np.abs(matrix).max(axis, keepdims=True, initial=0), (1, 0), left
        )
    if not (left.size and np.isfinite(scaled).all()) or np.linalg.matrix_rank(scaled) < len(left):
        raise InputError("a matrix to invert is singular")
    return np.linalg.solve(left, right)


def whole_numbers(values: Float[np.ndarray, "..."], least: int) -> list[int]:
    """In MATLAB's order, down the columns."""
    if not (np.isfinite(values) & (values == np.round(values)) & (values >= least)).all():
        raise InputError(f"a size or an index is not a whole number from {least} up")
    return [int(value) for value in values.ravel("F")]


def _shape(name: str, arguments: Sequence[Value]) -> tuple[int, int]:
    sizes = [size for argument in arguments[:3] for size in whole_numbers(argument.ravel()[:3], least=0)]
    if len(sizes) not in (1, 2):
        raise InputError(f"{name} takes one size or two")
    return sizes[0], sizes[-1]
