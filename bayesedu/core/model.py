"""The base of every model: the public verbs, written once over a few hooks."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import logsumexp

from bayesedu._types import Array, Params, Tensor, Tensors
from bayesedu.cluster import Client
from bayesedu.core import graph, outcomes, parameters
from bayesedu.core.arguments import checked, mapping
from bayesedu.core.fit import Fit
from bayesedu.core.fitting import estimate
from bayesedu.core.outcomes import Convergence, Groups, Outcome
from bayesedu.core.parameters import Coords, Parameter
from bayesedu.core.policy import Policy, resolve
from bayesedu.core.students import Students
from bayesedu.core.support import DATA, Mark
from bayesedu.data.readers import Source
from bayesedu.errors import DataError, FitWarning
from bayesedu.files import PathLike
from bayesedu.inference.posterior import Method, Sampler
from bayesedu.report.names import shown
from bayesedu.settings import Settings

SYNTHETIC = "Synthetic data, simulated from the model."
_SOURCES_OF_RANDOMNESS = (np.random.Generator, np.random.SeedSequence)


class StructuralModel(Students):
    """A model bound to a table. It holds no fitted state, and none of its methods changes it.

    Parameters
    ----------
    data
        A DataFrame, or the path of a file.
    columns
        Maps our column names to the ones in `data`.
    priors
        Maps a parameter's name to a PreliZ distribution, or to a number that fixes it.
    **options
        The model's own options; and for every model, `weights`, the column of sampling weights,
        and `missing_covariates`, which is "refuse", "drop" or "indicator".

    Attributes
    ----------
    data
        The checked table, sorted by student. `data.attrs["note"]` is printed with every result.
    options
        Every option, defaults included.
    left_out
        The students who are in the input but not in `data`, each with the `cause`.
    """

    # Whether the class is a user's, and so may have changed since a fit was saved.
    _is_editable: ClassVar[bool] = False
    _options_class: ClassVar[type[Settings]]
    _policy_kinds: ClassVar[tuple[type[Policy], ...]]
    # The parameters that the likelihood does not contain. With None they are searched for.
    _unmeasured: ClassVar[tuple[str, ...] | None] = ()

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

    # What a model provides, besides `_read`. Students are always in their order in `self.data`.

    @abstractmethod
    def _declare_coords(self) -> Coords:
        """The labels of every dim of the parameters and outcomes, `mixtures.coords` included."""

    @abstractmethod
    def _declare_parameters(self) -> list[Parameter]:
        """The parameters with their default priors, which may be scaled to the data."""

    @abstractmethod
    def _log_joint(self, params: Tensors) -> Tensor:
        """The (types, students) log of type share times likelihood. Data enter by `runtime`."""

    @abstractmethod
    def _history(self, table: pd.DataFrame) -> pd.DataFrame:
        """What the likelihood explains, as numbers: a row per student, NaN where unobserved.

        It has the same columns for `self.data` and for any table from `_simulate`.
        """

    @abstractmethod
    def _simulate(self, params: Params, rng: np.random.Generator) -> pd.DataFrame:
        """A new table in the layout of `self.data`, for the same students."""

    @abstractmethod
    def _statistics(self, table: pd.DataFrame) -> xr.Dataset:
        """The statistics for predictive checks, on the same coordinates for any table."""

    @abstractmethod
    def _declare_outcomes(self) -> Mapping[str, Outcome]:
        """The outcomes, the headline one first."""

    @abstractmethod
    def _solve(self, params: Params, policy: Any, baseline: Any, seed: int) -> Any:
        """Solve the model under a policy, and return whatever `_measure` needs.

        For the status quo `policy` and `baseline` are None; otherwise `baseline` is the status
        quo's solution. All policies in a draw get the same `seed`. A solution that comes from an
        equilibrium search has an attribute `convergence`. Several threads call this at once.
        """

    @abstractmethod
    def _measure(self, solution: Any, baseline: Any, groups: Groups) -> Mapping[str, Array]:
        """Each outcome, of shape (groups, *dims). For the status quo, `baseline is solution`.

        A model that has no outcome "spending" may give what a policy costs under that name too.
        """

    def _support(self, policy: Any, outcome: str) -> Mark:
        """What an effect rests on, where that is more than the data and the model's own form."""
        return DATA

    @property
    @abstractmethod
    def policies(self) -> Mapping[str, Policy]:
        """The paper's policies, by name."""

    # What users call.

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

    def fit(
        self,
        *,
        draws: int | None = None,
        tune: int = Sampler.tune,
        chains: int = Sampler.chains,
        seed: int | None = None,
        method: Method = "nuts",
        target_accept: float | None = None,
        progress: bool = True,
        checkpoint: PathLike | None = None,
        client: Client = None,
    ) -> Fit:
        """Draw from the posterior, and warn if the diagnostics fail.

        Parameters
        ----------
        draws
            Draws per chain. By default NUTS takes 250, and more, up to 2,000, while R-hat or an
            effective sample size falls short. Laplace takes 1,000, as one chain.
        tune
            Warm-up iterations per chain, at most.
        chains
            The number of chains, which run as threads.
        seed
            Makes the fit repeatable. One is chosen, and stored, if none is given.
        method
            "nuts"; "hmc", which is as exact, needs fewer gradients when there are many students,
            and hands over to NUTS if it mixes badly; or "laplace" for the quick,
            importance-resampled normal approximation.
        target_accept
            Nearer one, steps are smaller and diverge less. By default 0.8; and unless `draws` is
            given, chains that diverge start again at 0.95 and then at 0.99.
        progress
            Whether to show progress.
        checkpoint
            A file in which the chains are kept as they run. The same call continues from it.
        client
            A Dask client whose workers run the chains, giving the draws that a local run would.
        """
        sampler = Sampler(draws, tune, chains, seed, method, target_accept)
        return estimate(self, sampler, checked("progress", progress, "flag"), checkpoint, client)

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

    def _fingerprint(self) -> dict[str, str]:
        """What tells a checkpoint that the class has been edited."""
        return {}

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

    @property
    def _cautions(self) -> list[str]:
        """What a reader of the estimates must know, whatever the draws."""
        return []

    def _doubts(self, params: Params) -> list[str]:
        """Where the posterior mean contradicts the model's own premises, which fails the fit."""
        return []

    @property
    def _n_types(self) -> int:
        return len(self._coords.get("type", [1]))

    @cached_property
    def _log_joint_values(self) -> Callable[[Params], Array]:
        return graph.log_joint_function(self)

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
