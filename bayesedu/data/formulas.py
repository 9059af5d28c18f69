"""Covariate formulas. They travel in study files and fits, so they cannot run arbitrary code."""

import ast
import contextlib
import math
import re
import uuid
from collections.abc import Iterator, Sequence

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Token

from bayesedu._types import Array
from bayesedu.data.design import Design
from bayesedu.data.expressions import COMPARISONS
from bayesedu.data.names import find_column
from bayesedu.data.recipes import Recipe
from bayesedu.errors import DataError, unknown

__all__ = ["TRANSFORMS", "Design", "Formula"]

TRANSFORMS = ("C", "I", "center", "exp", "log", "scale", "sqrt")

_MAX_LENGTH = 5000
_MAX_POWER = 10
_MAX_EXPANSION = 20_000
_MINUS = "what follows the minus sign is left out, not subtracted. For a difference write I(a - b)."


class Formula:
    """A parsed right-hand side, such as "male + log(income) + C(region)".

    Attributes
    ----------
    columns
        The columns that it reads.
    categorical
        Those of them that it takes as they are: directly within `C()`, or compared with text.
    bare
        Those of them that stand in a term by themselves, untransformed.
    spellings
        The column behind each name in the formula, which may be in another case.
    """

    def __init__(self, text: str | None, available: Sequence[str]) -> None:
        self.text = (text or "").strip() or "1"
        self.columns: list[str] = []
        self.categorical: set[str] = set()
        self.bare: set[str] = set()
        self.spellings: dict[str, str] = {}
        self._available = available
        self._syntax, self._terms = self._parse()
        self._trees = {
            factor.expr: self._check_factor(factor)
            for term in self._terms
            for factor in term.factors
            if factor.eval_method.value != "literal"
        }

    def evaluate(self, frame: pd.DataFrame) -> tuple[list[str], Array]:
        """Return the covariates' names and values, with scaling and categories from `frame`."""
        if not self.columns:
            return [], np.empty((len(frame), 0))
        columns = {name: frame[column] for name, column in self.spellings.items()}
        with self.refusing():
            return self.recipe(columns).apply(columns)

    def recipe(self, columns: dict[str, pd.Series], repeats: Array | None = None) -> Recipe:
        """Learn how to build the covariates, from columns under their names in the formula."""
        return Recipe(self._terms, self._trees, columns, repeats)

    @contextlib.contextmanager
    def refusing(self) -> Iterator[None]:
        """Report what goes wrong in computing the covariates as a fault of this formula."""
        try:
            yield
        except DataError:
            raise
        except (FormulaicError, ArithmeticError, TypeError, ValueError) as error:
            raise self._refusal(str(error)) from None

    def doubts(self, recipe: Recipe | None) -> list[str]:
        """Where the grammar of formulas loses a term, or reads as its own what looks like sums."""
        found = list(recipe.doubts if recipe else [])
        for node in _nodes(self._syntax):
            if isinstance(node, ASTNode):
                found += _misread(node, set(recipe.levels if recipe else ()))
            elif node.kind.value in ("name", "python") and node.token not in self._trees:
                found.append(_MINUS)
        return [f"In the formula {self.text[:200]!r}, {doubt}" for doubt in dict.fromkeys(found)]

    def _refusal(self, cause: str) -> DataError:
        return DataError(f"Cannot use the formula {self.text[:200]!r}: {cause.splitlines()[0]}")

    def _parse(self) -> tuple[object, formulaic.SimpleFormula]:
        if len(self.text) > _MAX_LENGTH:
            raise self._refusal(f"it is longer than {_MAX_LENGTH} characters.")
        try:
            syntax = DefaultFormulaParser().get_ast(self.text)
            # Formulaic expands interactions before they can be counted.
            too_many = _most_terms(syntax) > _MAX_EXPANSION
            terms = None if too_many else formulaic.Formula(self.text)
        except (FormulaicError, SyntaxError, ValueError, LookupError, RecursionError) as error:
            raise self._refusal(str(error) or "it cannot be parsed.") from None
        if too_many:
            raise self._refusal("it has too many interactions; write the ones you need as a:b.")
        if not isinstance(terms, formulaic.SimpleFormula):
            raise self._refusal("give the right-hand side only, as in 'male + act'.")
        if "1" not in map(str, terms):
            raise self._refusal("the intercept cannot be removed.")
        if "`1`" in self.text.replace("(`1`", ""):
            raise self._refusal("a column called 1 would pass for the intercept; write I(`1`).")
        return syntax, terms

    def _check_factor(self, factor: Factor) -> ast.expr:
        """The factor's syntax tree, with the names that stood in backticks as plain names."""
        if factor.eval_method.value == "lookup":
            self.bare.add(self._use(factor.expr))
            return ast.Name(factor.expr)
        quoted = re.findall(r"`([^`]*)`", factor.expr)
        prefix = f"quoted_{uuid.uuid4().hex}_"
        aliases = {f"{prefix}{k}": name for k, name in enumerate(quoted)}
        names = iter(aliases)
        try:
            tree = ast.parse(re.sub(r"`[^`]*`", lambda _: next(names), factor.expr), mode="eval")
        except SyntaxError:
            raise self._refusal(f"{factor.expr} is not an expression.") from None
        # Formulaic must see the expression that is checked here. It would not if a backtick stood
        # within a string, or a quotation mark within backticks.
        seen = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        if not seen >= set(aliases) or re.search(r"[\"'\\]", "".join(quoted)):
            raise self._refusal(
                "backticks and quotation marks cannot be nested; rename the column."
            )
        if not self._check_expression(tree.body, aliases):
            raise self._refusal(f"{factor.expr} reads no column, so it is constant.")
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                node.id = aliases.get(node.id, node.id)
        return tree.body

    def _check_expression(self, node: ast.expr, aliases: dict[str, str]) -> list[str]:
        """Allow columns, numbers, arithmetic, comparisons and `TRANSFORMS`; return the columns."""
        match node:
            case ast.Name(id=name):
                return [self._use(aliases.get(name, name))]
            case ast.Constant(value=int() | float()):
                return []
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return self._check_expression(operand, aliases)
            case ast.BinOp(
                op=ast.Pow(), left=base, right=ast.Constant(value=int() | float() as power)
            ):
                if power <= _MAX_POWER and (columns := self._check_expression(base, aliases)):
                    return columns
            case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div(), left=a, right=b):
                return self._check_expression(a, aliases) + self._check_expression(b, aliases)
            case ast.Compare(ops=[op]) if type(op) not in COMPARISONS:
                pass
            case ast.Compare(left=left, comparators=[ast.Constant(value=str())]):
                columns = self._check_expression(left, aliases)
                self.categorical.update(columns)
                return columns
            case ast.Compare(left=a, comparators=[b]):
                return self._check_expression(a, aliases) + self._check_expression(b, aliases)
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
                if name not in TRANSFORMS:
                    raise unknown("transform in a formula", name, TRANSFORMS)
                columns = self._check_expression(argument, aliases)
                if name == "C" and isinstance(argument, ast.Name):
                    self.categorical.update(columns)
                return columns
        shown = re.sub(r"\w+", lambda word: aliases.get(word[0], word[0]), ast.unparse(node))
        raise self._refusal(
            f"{shown} is not allowed. A formula holds columns, numbers, arithmetic, "
            f"comparisons and the one-argument transforms {', '.join(TRANSFORMS)}."
        )

    def _use(self, name: str) -> str:
        column = find_column(name, self._available)
        if column is None:
            raise unknown("column in a formula", name, self._available)
        self.spellings[name] = column
        if column not in self.columns:
            self.columns.append(column)
        return column


def _nodes(syntax: object) -> Iterator[ASTNode | Token]:
    waiting = [syntax]
    while waiting:
        node = waiting.pop()
        if isinstance(node, ASTNode):
            waiting += reversed(list(node.args))
        if isinstance(node, ASTNode | Token):
            yield node


def _factors(syntax: object) -> list[str]:
    tokens = (node for node in _nodes(syntax) if isinstance(node, Token))
    return list(dict.fromkeys(t.token for t in tokens if t.kind.value in ("name", "python")))


def _misread(node: ASTNode, categorical: set[str]) -> list[str]:
    """What one operator does, if its writer is likely to have meant arithmetic."""
    symbol, operands = node.operator.symbol, list(node.args)
    if symbol == "+" or len(operands) != 2:
        return []
    left, right = map(_factors, operands)
    if symbol in ("**", "^") and len(left) == 1 and str(operands[1]) != "1":
        power = f"{left[0]}**{operands[1]}"
        return [f"{left[0]}{symbol}{operands[1]} is just {left[0]}. For a power write I({power})."]
    if symbol in ("*", ":") and (both := [x for x in left if x in right and x not in categorical]):
        return [f"{both[0]} times itself is just {both[0]}. For a square write I({both[0]}**2)."]
    if symbol == "/" and left and right and categorical.isdisjoint(left + right):
        a, b = left[0], right[0]
        return [f"{a}/{b} means {a} + {a}:{b}. For a ratio write I({a}/{b})."]
    if symbol == "-" and right and not set(operands[1].to_terms()) & set(operands[0].to_terms()):
        return [_MINUS]
    return []


def _most_terms(node: object) -> int:
    """A bound on the terms that part of a formula expands to, capped just above the limit."""
    if not isinstance(node, ASTNode):
        return 1
    sizes = [_most_terms(argument) for argument in node.args]
    match node.operator.symbol:
        case ":":
            size = math.prod(sizes)
        case "*":
            size = math.prod(sizes) + sum(sizes)
        case "**" | "^":
            power = str(list(node.args)[1])
            plain = power.isdecimal() and int(power) <= _MAX_POWER
            size = sizes[0] ** int(power) if plain else _MAX_EXPANSION + 1
        case _:
            size = sum(sizes)
    return min(max(size, *sizes), _MAX_EXPANSION + 1)
