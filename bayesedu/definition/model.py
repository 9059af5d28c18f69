"""A model at given parameters: its likelihood, simulator and outcomes, written over its hooks."""

import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import logsumexp

from bayesedu._types import Array, Params
from bayesedu.data.readers import Source
from bayesedu.definition import graph, outcomes, parameters
from bayesedu.definition.hooks import Hooks
from bayesedu.definition.outcomes import Convergence, Groups
from bayesedu.definition.policy import Policy, resolve
from bayesedu.errors import DataError, FitWarning
from bayesedu.ops.traced import traced
from bayesedu.report.names import shown
from bayesedu.tools.arguments import checked, mapping

SYNTHETIC = "Synthetic data, simulated from the model."
_SOURCES_OF_RANDOMNESS = (np.random.Generator, np.random.SeedSequence)


class Model(Hooks):
    """All that a model does before it is fitted. `StructuralModel` adds `fit`."""

    def __init__(
        self,
        data: Source,
        *,
        columns: Mapping[str, str] | None = None,
        priors: Mapping[str, object] | None = None,
        **options: Any,
    ) -> None:
        self.options: Any = self._options_class.from_dict(options)
        self._columns = mapping("columns", columns, "{'student': 'ID'}")
        priors = mapping("priors", priors, "{'grade_sd': 0.5}")
        self._take(data)
        self._coords = self._declare_coords()
        self._defaults = self._declare_parameters()
        self._parameters = parameters.with_priors(self._defaults, self._coords, priors)

    @cached_property
    def pymc_model(self) -> pm.Model:
        """The PyMC model, on which plain `pm.sample()` works."""
        return graph.build(self)

    def log_likelihood(self, params: Mapping[str, Any]) -> xr.DataArray:
        """Each student's log-likelihood, with types summed out."""
        values = logsumexp(self._log_joint_values(self._read_params(params)), axis=0)
        return xr.DataArray(values, {"student": self._students}, "student", "log_likelihood")

    def simulate(self, params: Mapping[str, Any], seed: int | None = None) -> pd.DataFrame:
        """Draw a new, synthetic table in the input layout, for the same students."""
        source = seed if isinstance(seed, _SOURCES_OF_RANDOMNESS) else checked("seed", seed)
        table = self._replicate(self._read_params(params), np.random.default_rng(source))
        table.attrs = {"note": SYNTHETIC}
        return table

    def outcomes(
        self, params: Mapping[str, Any], policy: Policy | str | None = None, by: str | None = None
    ) -> xr.Dataset:
        """The outcomes under one policy, given as an object or a name. None is the status quo.

        `by` names a column, and gives each outcome for each of its values. The attributes of the
        result say whether the search for an equilibrium converged, where the model has one.
        """
        chosen = resolve(policy, self.policies, self._policy_kinds)
        groups = self._groups(by)
        values, convergence = self._evaluate(self._read_params(params), [chosen], groups, 0)[-1]
        if not convergence.converged:
            message = f"The equilibrium did not converge: residual {convergence.residual:.2g}."
            warnings.warn(message, FitWarning, stacklevel=2)
        result = outcomes.label(values, self._declare_outcomes(), self._coords, groups)
        return result.assign_attrs(convergence._asdict(), converged=int(convergence.converged))

    def __repr__(self) -> str:
        lines = [
            f"{type(self).__name__}: {len(self._students):,} students, {len(self.data):,} rows"
        ]
        lines += [self._note] * bool(self._note)
        lines += self._about_students()
        lines += ["", "Options", *(f"  {k} = {v!r}" for k, v in vars(self.options).items())]
        lines += [
            "",
            "Priors",
            *(f"  {shown(p.prior_name)} ~ {p.prior_text}" for p in self._parameters),
        ]
        return "\n".join(lines)

    def __reduce__(self) -> tuple[Any, ...]:
        # The checked table no longer tells who was left out, nor what its columns were called.
        state = {"left_out": self.left_out, "_columns": self._columns}
        if self._fitted is not None:
            return self._fitted._for_students, (self.data, {}), state
        return type(self)._rebuild, (self.data, self._settings()), state

    # What the shared layers use.

    @classmethod
    def _rebuild(
        cls, data: Source, settings: Mapping[str, Any], columns: Mapping[str, str] | None = None
    ) -> Any:
        return cls(data, columns=columns, priors=settings["priors"], **settings["options"])

    @staticmethod
    def _example_size(n: int | None, default: int) -> int:
        if n is not None and (not isinstance(n, int | np.integer) or n < 2):
            raise DataError(f"'n' cannot be {n!r}: it must be a whole number from 2.")
        return int(n or default)

    def _settings(self) -> dict[str, Any]:
        """The options and every prior, as JSON values."""
        priors = {p.prior_name: p.prior.to_dict() for p in self._parameters}
        return {"options": self.options.to_dict(), "priors": priors}

    def _describe(self) -> dict[str, Any]:
        """What a fit's tables and report say of the model, even when it travels without it."""
        return {
            "model": type(self).__name__,
            "students": len(self._students),
            "rows": len(self.data),
            "note": self._note,
            "cautions": self._cautions,
            "left_out": self._left_out_counts,
            "effective_students": self._effective_students,
            "columns": self._columns,
            "options": self.options.to_dict(),
            "priors": {p.prior_name: p.prior_text for p in self._parameters},
            "about": {p.name: p.about for p in self._parameters},
        }

    @property
    def _note(self) -> str:
        note = str(self.data.attrs.get("note", ""))
        if self._fitted is None:
            return note
        # What is said of the fitted data, such as that they are synthetic, holds of these results.
        fitted, count = self._fitted._note, len(self._students)
        whom = f"Outcomes are for {count:,} other student{'s' * (count > 1)}."
        return " ".join(filter(None, [fitted, whom, note.removeprefix(fitted).strip()]))

    @cached_property
    def _log_joint_values(self) -> Callable[[Params], Array]:
        return traced(self._log_joint)

    def _read_params(self, params: Mapping[str, Any]) -> Params:
        return parameters.read_values(self._defaults, self._parameters, self._coords, params)

    def _replicate(self, params: Params, rng: np.random.Generator) -> pd.DataFrame:
        """A table from `_simulate`, in which students keep their sampling weights."""
        return self._with_weights(self._simulate(params, rng))

    def _evaluate(
        self, params: Params, policies: list[Policy | None], groups: Groups, seed: int
    ) -> list[tuple[Mapping[str, Array], Convergence]]:
        """The outcomes under the status quo, and then under each policy."""
        baseline = self._solve(params, None, None, seed)
        solutions = (
            self._solve(params, policy, baseline, seed) if policy else baseline
            for policy in [None, *policies]
        )
        return [
            (self._measure(s, baseline, groups), getattr(s, "convergence", Convergence()))
            for s in solutions
        ]
