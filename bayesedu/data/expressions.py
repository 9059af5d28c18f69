"""Computes one factor of a formula, such as `log(income)`, from its checked syntax tree."""

import ast
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesedu._types import Array

type Scalings = dict[str, tuple[float, float]]
"""The centre and the spread of each expression that stands within `center` or `scale`."""

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_FUNCTIONS = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt}


def is_categorical(values: pd.Series) -> bool:
    """Whether a column or a factor is one of categories."""
    return isinstance(values.dtype, pd.CategoricalDtype)


def names_in(tree: ast.expr) -> list[str]:
    """The columns that an expression reads."""
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    found = (n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and id(n) not in called)
    return list(dict.fromkeys(found))


def moments(values: pd.Series, repeats: Array | None) -> tuple[float, float]:
    """The mean and the sample sd of the finite values, each row repeated; the sd is 1 if none."""
    numbers = values.to_numpy(np.float64, na_value=np.nan)
    counts = np.where(np.isfinite(numbers), 1.0 if repeats is None else repeats, 0.0)
    numbers, counts = numbers[counts > 0], counts[counts > 0]
    if not len(numbers) or np.ptp(numbers) == 0:
        return numbers[0] if len(numbers) else 0.0, 1.0
    mean = np.average(numbers, weights=counts)
    return mean, np.sqrt(np.sum(counts * (numbers - mean) ** 2) / (counts.sum() - 1))


class Evaluator:
    """Gives an expression's values as floats, conditions or categories; missing where undefined.

    Parameters
    ----------
    columns
        By their names in the formula, in canonical types, with text as categories.
    scalings
        Those that it lacks are taken from these columns, and added to it.
    repeats
        How many students each row counts as in those scalings; one by default.

    Attributes
    ----------
    doubts
        What was computed in a way that the formula's writer may not have meant.
    """

    def __init__(
        self, columns: Mapping[str, pd.Series], scalings: Scalings, repeats: Array | None = None
    ) -> None:
        self._columns, self._scalings, self._repeats = columns, scalings, repeats
        self._index = next(iter(columns.values())).index
        self.doubts: list[str] = []

    def __call__(self, node: ast.expr) -> pd.Series:
        """The values. A `TypeError` says what makes no sense for a column's type."""
        match node:
            case ast.Name(id=name):
                column = self._columns[name]
                return column if is_categorical(column) else column.astype("float64")
            case ast.Constant(value=int() | float() as value):
                return pd.Series(float(value), self._index)
            case ast.UnaryOp(operand=operand):
                return -self._numbers(operand)
            case ast.BinOp():
                return self._arithmetic(node)
            case ast.Compare(left=left, ops=[op], comparators=[right]):
                return self._compare(left, COMPARISONS[type(op)], right)
            case ast.Call(func=ast.Name(id=name), args=[argument]):
                return self._transform(name, argument)
        raise TypeError(f"{ast.unparse(node)} has no value.")

    def _numbers(self, node: ast.expr, values: pd.Series | None = None) -> pd.Series:
        values = self(node) if values is None else values
        if is_categorical(values):
            raise TypeError(f"{ast.unparse(node)} holds categories, where numbers are needed.")
        return values.astype("float64")

    def _arithmetic(self, node: ast.BinOp) -> pd.Series:
        a, b = self(node.left), self(node.right)
        apply = _ARITHMETIC[type(node.op)]
        values = apply(self._numbers(node.left, a), self._numbers(node.right, b))
        if (
            a.dtype != "boolean"
            or b.dtype != "boolean"
            or apply not in (operator.add, operator.mul)
        ):
            return values
        # Conditions add and multiply as in NumPy and pandas: as "or" and "and".
        if (values > 1).any():
            self.doubts.append(
                f"{ast.unparse(node)} is 1 where either condition holds, and also where both do. "
                "To count them, multiply each by 1."
            )
        return (values > 0).astype("boolean").mask(values.isna())

    def _compare(self, left: ast.expr, holds: Callable[..., Any], right: ast.expr) -> pd.Series:
        a = self(left)
        b: Any = right.value if isinstance(right, ast.Constant) else self(right)
        if isinstance(b, pd.Series):
            if is_categorical(a) != is_categorical(b):
                raise TypeError(f"{ast.unparse(left)} and {ast.unparse(right)} differ in kind.")
            if is_categorical(a) and holds in (operator.eq, operator.ne):
                a, b = a.astype(object), b.astype(object)
        elif is_categorical(a) and b not in a.cat.categories:
            self.doubts.append(f"{ast.unparse(left)} is never {b!r}.")
        elif not is_categorical(a) and isinstance(b, str):
            raise TypeError(f"{ast.unparse(left)} holds numbers, and {b!r} is text.")
        return holds(a, b).astype("boolean").mask(a.isna() | pd.isna(b))

    def _transform(self, name: str, argument: ast.expr) -> pd.Series:
        if name == "I":
            return self(argument)
        if name == "C":
            return self._categories(argument)
        values = self._numbers(argument)
        if name in _FUNCTIONS:
            return _FUNCTIONS[name](values)
        if (key := ast.dump(argument)) not in self._scalings:
            self._scalings[key] = moments(values, self._repeats)
        centre, spread = self._scalings[key]
        return (values - centre) / (spread if name == "scale" else 1.0)

    def _categories(self, argument: ast.expr) -> pd.Series:
        if isinstance(argument, ast.Name):
            return self._columns[argument.id].astype("category")
        values = self(argument)
        counts = all(self._columns[name].dtype.kind == "i" for name in names_in(argument))
        if counts and values.dtype.kind == "f" and (values % 1 == 0).all():
            values = values.astype("int64")
        return values.astype("category")
