"""The base class of a user's own model: from a few functions to the hooks of every model."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayesedu._types import Array, Params, Tensor, Tensors
from bayesedu.analysis.fitting import StructuralModel
from bayesedu.custom import checks, evidence, measures, panel, problem, reach
from bayesedu.custom.covariates import Nodes
from bayesedu.custom.population import Population
from bayesedu.custom.shocks import Logit
from bayesedu.custom.simulate import simulate
from bayesedu.custom.solve import Solution, Solve, label_shares, labelled_faults
from bayesedu.custom.space import KEYS, Space
from bayesedu.custom.type_shares import TypeShares
from bayesedu.custom.unknowns import Unknowns, merge_terms
from bayesedu.data.readers import Source
from bayesedu.data.table import Table
from bayesedu.definition import graph, mixtures
from bayesedu.definition.outcomes import Groups, Outcome
from bayesedu.definition.parameters import Coords, Parameter, with_priors
from bayesedu.definition.policy import Policy
from bayesedu.definition.students import SharedOptions
from bayesedu.errors import DataError
from bayesedu.ops.precision import double_precision
from bayesedu.report.names import shown
from bayesedu.tools.settings import Share

_TRIAL_DRAWS = 20


@dataclass(frozen=True)
class Options(SharedOptions):
    """The options of every `DiscreteChoice`."""

    discount: Share | None = None
    n_types: mixtures.TypeCount = 1
    type_covariates: str | None = None


class _Solved(NamedTuple):
    values: Params
    solution: Solution


class DiscreteChoice(StructuralModel):
    """A dynamic discrete choice model. Subclass it to write your own.

    Set `states`, `actions`, `priors` and `discount`, and write `utility` and `transition`. In those
    methods `p` holds the parameters and rules as tensors, and `s` each state variable as a NumPy
    array over all states. The data have the columns `student`, `period` and `choice`, and one for
    each state variable and measurement.

    Parameters
    ----------
    data, columns, priors
        As for every model.
    **options
        `discount`, `n_types` and `type_covariates`, in place of the class's own; and `weights` and
        `missing_covariates`, as for every model.

    Attributes
    ----------
    states
        Each state variable's values. Or a `Covariate`, or a `Belief`.
    actions
        Their names; or a mapping from each name to its code in the column `choice`.
    periods
        A range of the periods of a finite horizon. By default the problem never ends.
    priors
        Each parameter's PreliZ distribution; or for a group, a mapping from term to distribution.
    discount
        The discount factor. To estimate it, give it a prior instead.
    rules
        Known numbers that a policy may change, by name.
    types
        What types differ in, each with its typical size. The first puts the types in order.
    n_types, type_covariates
        How many types there are, and a formula of the columns that predict a student's type.
    about
        A phrase for each parameter, for the summary.
    reported
        The outcomes that `measure` returns.
    policies
        Policies by name. Each has a method `apply(p)` that returns the values that it changes.
    """

    states: ClassVar[Mapping[str, Any]] = {}
    actions: ClassVar[Sequence[str] | Mapping[str, Any]] = ()
    periods: ClassVar[range | None] = None
    priors: ClassVar[Mapping[str, Any]] = {}
    discount: ClassVar[float | None] = None
    rules: ClassVar[Mapping[str, Any]] = {}
    types: ClassVar[Mapping[str, float]] = {}
    n_types: ClassVar[int] = 1
    type_covariates: ClassVar[str | None] = None
    about: ClassVar[Mapping[str, str]] = {}
    reported: ClassVar[Mapping[str, Outcome]] = {
        "value": Outcome("expected discounted utility", "utils", better="higher"),
        "choices": Outcome("share taking each action", "share", ("action", "period")),
    }
    policies: Mapping[str, Policy] = {}

    _panel: panel.Panel
    _type_shares: TypeShares
    _options_class = Options
    _unmeasured = None
    _is_editable = True
    _policy_kinds: ClassVar[tuple[type[Policy], ...]] = (Policy,)

    # What a user writes.

    @abstractmethod
    def utility(self, p: Any, s: Any) -> Any:
        """Each action's utility, before its shock. With a horizon, `s.period` exists.

        A mapping has logit shocks of scale one. For others, wrap it in a class of `be.shocks`.
        """

    @abstractmethod
    def transition(self, p: Any, s: Any, action: str) -> Any:
        """Where an action leads: a mapping from state variable to next value.

        A variable that is left out stays as it is. For a lottery, return a list of (probability,
        mapping) pairs. Return [] if the action ends the problem, so that nothing follows.
        """

    def available(self, s: Any) -> Mapping[str, Any]:
        """For each action that cannot always be taken, a mask of the states where it can."""
        return {}

    def measurements(self, p: Any, s: Any) -> Mapping[str, Any]:
        """Each normal column of the data, as (mean, sd) or as a mapping from action to that."""
        return {}

    def measure(self, p: Any, s: Any, people: Population) -> Mapping[str, Any]:
        """The value of each outcome in `reported`. Here `p` holds arrays, as a policy left them."""
        return {"value": people.value, "choices": [people.share(name) for name in self.actions]}

    def statistics(self, table: pd.DataFrame) -> Mapping[str, Any]:
        """More statistics for predictive checks, each a number or a Series."""
        return {}

    # What they get for it.

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        named = cls.policies.values() if isinstance(cls.policies, Mapping) else ()
        for policy in named:
            _check_policy(policy)
        cls._policy_kinds = tuple(dict.fromkeys([*map(type, named), Policy]))

    def __init__(
        self,
        data: Source,
        *,
        columns: Mapping[str, str] | None = None,
        priors: Mapping[str, object] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(data, columns=columns, **self._own_options() | options)
        # Only now is it known which of the user's names are held apart from ours.
        given = merge_terms(self.priors, {} if priors is None else priors)
        chosen = self._unknowns.by_held_name(given)
        self._parameters = with_priors(self._defaults, self._coords, chosen)

    def _own_options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in Options.__annotations__}

    @cached_property
    def pymc_model(self) -> pm.Model:
        """The PyMC model, on which plain `pm.sample()` works."""
        built = graph.build(self)
        self._valid_draw(built)
        return built

    def _valid_draw(self, built: pm.Model) -> Params:
        """A sampler would only reject every point, where this says what is wrong and where."""
        draws, faults = graph.draw_prior(built, _TRIAL_DRAWS, seed=0), []
        for k in range(_TRIAL_DRAWS):
            try:
                draw = {p.name: draws[p.name][k] for p in self._parameters}
                self._solve(draw, None, None, 0)
                return draw
            except DataError as fault:
                faults.append(fault)
        raise faults[0]

    def _fingerprint(self) -> dict[str, str]:
        total = self.log_likelihood(self._valid_draw(self.pymc_model)).sum()
        return {"version of the model's class": f"{float(total):.8g}"}

    def log_likelihood(self, params: Mapping[str, Any]) -> xr.DataArray:
        """Each student's log-likelihood given their first state, with types summed out."""
        with labelled_faults(self._space):
            return super().log_likelihood(params)

    def outcomes(
        self, params: Mapping[str, Any], policy: Policy | str | None = None, by: str | None = None
    ) -> xr.Dataset:
        """The outcomes under one policy, as for every model."""
        result = super().outcomes(params, policy, by)
        return result.rename({k: shown(k) for k in result if shown(k) not in result.variables})

    def choice_probabilities(self, params: Mapping[str, Any]) -> xr.DataArray:
        """The probability of each action, by type, period (with a horizon) and state variable.

        A covariate is at its nodes. Where only reachable states are solved, they are one dim,
        `state`, with NaN in a period that cannot reach them.
        """
        share = self._solve(self._read_params(params), None, None, 0).solution.share
        return label_shares(share, self._space, self._nodes, self._coords["type"])

    def _read_params(self, params: Mapping[str, Any]) -> Params:
        if isinstance(params, Mapping) and not isinstance(params, xr.DataTree):
            params = self._unknowns.by_held_name(params)
        return super()._read_params(params)

    def _read(self, table: Table) -> None:
        fitted, n_types = self._fitted, self.options.n_types
        formula = self.options.type_covariates if n_types > 1 else None
        if fitted is None:
            self._define(["type_covariate"] if formula else [])
        # What was solved for the fitted students serves others only if it holds every state.
        if fitted is None or self._space.traits or not self._space.is_whole:
            self._lay_out(table)
        self._panel = panel.read(table, self._problem, fitted._panel if fitted else None)
        design, weights = table.design(formula), self._read_weights(table)
        centre = fitted._type_shares.centre if fitted else np.average(design.matrix, 0, weights)
        self._type_shares = TypeShares(n_types, design, centre)
        if fitted:
            self._coords = self._declare_coords()

    def _define(self, type_dims: list[str]) -> None:
        """Read the user's class, which says all that does not depend on the students."""
        discount, n_types = self.options.discount, self.options.n_types
        if (discount is None) != ("discount" in self.priors):
            raise DataError("Set `discount` to a number or give it a prior: one, and not both.")
        if discount == 1 and self.periods is None:
            raise DataError("Without `periods`, the discount factor must be below 1.")
        rules = {**self.rules, **({} if discount is None else {"discount": discount})}
        self._grid = Space(self.states, self.actions, self.periods, n_types)
        self._outcomes = measures.declare(self.reported)
        dims = [*type_dims, *measures.dims_of(self._outcomes)]
        self._unknowns = Unknowns(self.priors, self.types, rules, self.about, n_types, dims)
        self._symbols = self._unknowns.symbols()

    @double_precision()
    def _lay_out(self, table: Table) -> None:
        """Find the states, and evaluate the user's methods on them.

        A logit model that is small enough has every combination, on which its methods may rely.
        """
        space, self._nodes = self._grid, Nodes({}, np.ones((1, 1)))
        if space.covariates:
            panel.check_keys(table, space)
            self._nodes = Nodes.read(table, space.covariates)
            space = space.at(self._nodes.values)
        p = self._unknowns.tensors(self._symbols, space.lanes)
        whole = space.can_be_whole
        if whole and type(problem.shocks_of(self, everything := space.holding(), p)) is Logit:
            # A fault may lie only in states that nobody reaches. If not, it is found again below.
            with suppress(DataError):
                self._space = everything
                self._problem = self._build(self._symbols)
                return
        self._space = reach.reachable(self, space, p, *panel.states_seen(table, space))
        self._problem = self._build(self._symbols)

    @double_precision()
    def _build(self, params: Tensors) -> problem.Problem:
        p = self._unknowns.tensors(params, self._space.lanes)
        return problem.build(self, self._space, p, self.options.n_types)

    def _declare_coords(self) -> Coords:
        offered = {"period": self._panel.periods, "action": self._space.actions}
        used = {dim: offered[dim] for dim in measures.dims_of(self._outcomes)}
        return {**self._unknowns.coords, **self._type_shares.coords, **used}

    def _declare_parameters(self) -> list[Parameter]:
        return self._unknowns.parameters + self._type_shares.parameters

    def _log_joint(self, params: Tensors) -> Tensor:
        given = evidence.log_likelihood(self._build(params), self._panel, self.data)
        return self._type_shares.add_to(params, self._nodes.between(given))

    def _index(self, table: pd.DataFrame) -> panel.Panel:
        return panel.index(table, self._space, self._panel.periods)

    def _history(self, table: pd.DataFrame) -> pd.DataFrame:
        longest = np.ptp(self._panel.period) + 1
        return checks.history(
            self._space, self._index(table), table, self._problem.columns, longest
        )

    @cached_property
    def _traits(self) -> pd.DataFrame:
        """A row for each student, of the other columns that never change within a history."""
        others = self.data.drop(columns=[*KEYS[1:], *self._space.grids, *self._problem.columns])
        fixed = others.groupby(self._panel.student).nunique(dropna=False).max() == 1
        return others.loc[self._panel.entry_rows, fixed]

    def _simulate(self, params: Params, rng: np.random.Generator) -> pd.DataFrame:
        solution = self._solve(params, None, None, 0).solution
        shares = self._type_shares.values(params)
        nodes = np.broadcast_to(self._nodes.weights, (len(self._nodes.weights), shares.shape[1]))
        table = simulate(self._problem, self._panel, solution, shares, nodes, rng)
        table = self._traits.iloc[table.pop("student")].reset_index(drop=True).join(table)
        for name, belief in self._space.beliefs.items():
            table[name] = belief._recorded(table, name)
        return table[[name for name in self.data if name in table]]

    @cached_property
    def _own_statistics(self) -> Mapping[str, Any]:
        return self.statistics(self.data.copy())

    def _statistics(self, table: pd.DataFrame) -> xr.Dataset:
        rows, measured, weights = (
            self._index(table),
            self._problem.columns,
            self._weights_of(table),
        )
        standard = checks.standard(self._space, self._panel, rows, table, measured, weights)
        own = checks.own(self._own_statistics, self.statistics(table.copy()))
        return checks.together(standard, own)

    def _declare_outcomes(self) -> Mapping[str, Outcome]:
        return self._outcomes

    @cached_property
    @double_precision()
    def _solver(self) -> Solve:
        return Solve(self._problem, self._symbols)

    def _solve(self, params: Params, policy: Any, baseline: Any, seed: int) -> _Solved:
        changes = (
            {}
            if policy is None
            else _check_policy(policy).apply(self._unknowns.arrays(params, self._n_types))
        )
        values = self._unknowns.changed(params, changes)
        return _Solved(values, self._solver(values))

    def _measure(self, solution: _Solved, baseline: _Solved, groups: Groups) -> Mapping[str, Array]:
        shares = self._type_shares.values(solution.values)
        by_group = [self._measure_among(solution, shares * member) for member in groups.members]
        results = {name: np.array([group[name] for group in by_group]) for name in self._outcomes}
        if whole := [name for name, outcome in self._outcomes.items() if not outcome.by_group]:
            everyone = self._measure_among(solution, shares * groups.weights)
            results |= {name: everyone[name] for name in whole}
        return results

    @double_precision()
    def _measure_among(self, solved: _Solved, weights: Array) -> dict[str, Array]:
        people = Population(
            self._problem, self._panel, solved.solution, self._nodes.spread(weights)
        )
        p = self._unknowns.arrays(solved.values, self._space.lanes)
        given = self.measure(p, self._space.view(), people)
        return measures.read(given, self._outcomes, self._coords)


def _check_policy(policy: Any) -> Any:
    if not isinstance(policy, Policy) or not callable(getattr(policy, "apply", None)):
        raise DataError(f"{policy!r} must be a `Policy` with a method `apply(p)`.")
    if "__dataclass_fields__" not in vars(type(policy)) and type(policy).__annotations__:
        raise DataError(f"Decorate {type(policy).__name__} with @dataclass(frozen=True).")
    return policy
