"""How a formula turns columns into covariates, with all that it took from the fitted data."""

import ast
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term

from bayesedu._types import Array
from bayesedu.data.expressions import Evaluator, Scalings, is_categorical, moments, names_in
from bayesedu.errors import DataError

MAX_COVARIATES = 300

type Columns = Mapping[str, pd.Series]

_PLACEHOLDER = re.compile(r"f(\d+)(?:\[(T\.)?(\d+)\])?")


class Recipe:
    """Learns scaling, categories and bases from `columns`, and applies them to any other rows.

    Where a column is missing, the factors that read it take their mean or their base category, and
    one more covariate marks the row. Columns that are missing in the same rows share it.

    Parameters
    ----------
    terms
        The formula's terms, the intercept first.
    trees
        The checked expression of each factor.
    columns
        The fitted rows, by their names in the formula.
    repeats
        How many students each of them counts as in a mean or an sd; one by default.

    Attributes
    ----------
    categories
        The type of each column that holds categories and not numbers.
    levels
        The categories of each factor that has them, the base first.
    indicators
        For each covariate that marks missing values, the columns that it stands for.
    doubts
        What was computed in a way that the formula's writer may not have meant.
    """

    def __init__(
        self,
        terms: Iterable[Term],
        trees: Mapping[str, ast.expr],
        columns: Columns,
        repeats: Array | None = None,
    ) -> None:
        self._terms, self._trees = list(terms), dict(trees)
        self._scalings: Scalings = {}
        self.categories = {
            name: column.astype("category").cat.remove_unused_categories().dtype
            for name, column in columns.items()
            if column.dtype.kind not in "biuf"
        }
        factors, self.doubts = self._factors(columns, repeats)
        self.levels: dict[str, pd.Index] = {}
        self._fills: dict[str, float] = {}
        for expr, values in factors.items():
            if is_categorical(values):
                self.levels[expr] = values.cat.remove_unused_categories().cat.categories
            else:
                self._fills[expr] = moments(values, repeats)[0]
        patterns: dict[bytes, list[str]] = {}
        for name, column in columns.items():
            if column.hasnans:
                patterns.setdefault(column.isna().to_numpy().tobytes(), []).append(name)
        self.indicators = {f"{', '.join(names)}[missing]": names for names in patterns.values()}
        self._check_width()

    def unseen(self, columns: Columns) -> dict[str, pd.Series]:
        """For each factor of categories, its values where the fitted data did not have them."""
        factors = self._factors(columns)[0]
        return {
            expr: factors[expr].where(self._codes(expr, factors[expr]) < 0) for expr in self.levels
        }

    def apply(self, columns: Columns) -> tuple[list[str], Array]:
        """The covariates' names and values, the intercept left out; NaN where one is undefined."""
        factors = list(self._factors(columns)[0].items())
        plain: dict[str, Any] = {}
        undefined: dict[int, Array] = {}
        for k, (expr, values) in enumerate(factors):
            absent = _any_missing(columns, names_in(self._trees[expr]))
            if expr in self.levels:
                codes = np.where(absent, 0, self._codes(expr, values))
                undefined[k] = codes < 0
                plain[f"f{k}"] = pd.Categorical.from_codes(codes, range(len(self.levels[expr])))
            else:
                plain[f"f{k}"] = np.where(absent, self._fills[expr], values.astype("float64"))
        with np.errstate(all="ignore"):
            made = self._expansion().get_model_matrix(pd.DataFrame(plain), na_action="ignore")
        matrix = made.to_numpy(dtype=np.float64, copy=True)[:, 1:]
        for values, header in zip(matrix.T, made.columns[1:], strict=True):
            for k, _, _ in _PLACEHOLDER.findall(header):
                values[undefined.get(int(k), [])] = np.nan

        def spelled(found: re.Match[str]) -> str:
            expr = factors[int(found[1])][0]
            if found[3] is None:
                return expr
            return f"{expr}[{found[2] or ''}{self.levels[expr][int(found[3])]}]"

        names = [_PLACEHOLDER.sub(spelled, header) for header in made.columns[1:]]
        marks = [_any_missing(columns, group) for group in self.indicators.values()]
        return [*names, *self.indicators], np.column_stack([matrix, *marks])

    def _expansion(self) -> SimpleFormula:
        """The terms under neutral names, as a column may be called "Intercept" or "log"."""
        neutral = {e: Factor(f"f{k}", eval_method="lookup") for k, e in enumerate(self._trees)}
        return SimpleFormula(
            [Term([neutral.get(f.expr, f) for f in term.factors]) for term in self._terms]
        )

    def _factors(
        self, columns: Columns, repeats: Array | None = None
    ) -> tuple[dict[str, pd.Series], list[str]]:
        typed = {
            name: _as_categories(column, self.categories[name])
            if name in self.categories
            else column
            for name, column in columns.items()
        }
        evaluate = Evaluator(typed, self._scalings, repeats)
        with np.errstate(all="ignore"):
            return {expr: evaluate(tree) for expr, tree in self._trees.items()}, evaluate.doubts

    def _codes(self, expr: str, values: pd.Series) -> Array:
        """Each row's place among the fitted categories, or -1."""
        # Python's own equality, under which 1, 1.0 and True are one category.
        fitted = {level: k for k, level in enumerate(self.levels[expr].tolist())}
        places = [fitted.get(level, -1) for level in values.cat.categories.tolist()]
        return np.array([*places, -1])[values.cat.codes.to_numpy()]

    def _check_width(self) -> None:
        """Refuse too many covariates before building them, as an identifier would ask for."""
        for expr, levels in self.levels.items():
            if len(levels) < 2:
                value = levels[0] if len(levels) else "undefined"
                raise DataError(f"Covariate {expr!r} is constant: it is always {value}.")
        widths: dict[str, int] = {}
        spanned: set[frozenset[str]] = set()
        for term in self._terms[1:]:
            exprs = frozenset(f.expr for f in term.factors if f.expr in self._trees)
            # A factor gives up its base only if the term without it is in the formula too.
            widths[str(term)] = math.prod(
                len(self.levels[expr]) - (len(exprs) == 1 or exprs - {expr} in spanned)
                for expr in exprs
                if expr in self.levels
            )
            spanned.add(exprs)
        if (total := sum(widths.values())) > MAX_COVARIATES:
            widest = max(widths, key=widths.__getitem__)
            raise ValueError(
                f"it makes {total:,} covariates, {widths[widest]:,} from {widest}, and the limit "
                f"is {MAX_COVARIATES}. Is that column an identifier?"
            )


def _as_categories(column: pd.Series, dtype: pd.CategoricalDtype) -> pd.Series:
    codes = dtype.categories.get_indexer(pd.Index(column.astype(object)))
    return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype), column.index)


def _any_missing(columns: Columns, names: Iterable[str]) -> Array:
    return np.any([columns[name].isna().to_numpy() for name in names], axis=0)
