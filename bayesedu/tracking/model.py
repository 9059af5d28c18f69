"""The tracking model's class."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bayesedu._types import Array, Params, Tensor, Tensors
from bayesedu.analysis.draws import SAMPLE_DIMS, each_draw
from bayesedu.analysis.fit import Fit
from bayesedu.analysis.fitting import StructuralModel
from bayesedu.data.readers import Source
from bayesedu.data.table import Table
from bayesedu.definition import mixtures, support
from bayesedu.definition.outcomes import Groups, Outcome
from bayesedu.definition.parameters import Coords, Parameter
from bayesedu.definition.policy import STATUS_QUO, Policies, Policy, resolve, resolve_all
from bayesedu.errors import DataError, unknown
from bayesedu.tools.arguments import checked
from bayesedu.tools.threads import thread_map
from bayesedu.tracking import (
    checks,
    costs,
    counterfactual,
    data,
    histories,
    likelihood,
    outcomes,
    plots,
    policies,
    priors,
    published,
    simulate,
    status,
    summaries,
    two_tracks,
)
from bayesedu.tracking.counterfactual import Setting
from bayesedu.tracking.economy import Layout
from bayesedu.tracking.lattice import Lattice
from bayesedu.tracking.options import Options
from bayesedu.tracking.outcomes import Solution
from bayesedu.tracking.support import Seen, doubts

type Estimate = Fit | Mapping[str, Any]


class Tracking(StructuralModel):
    """Each year pupils choose a program and an effort; their certificate limits the next choice.

    Parameters
    ----------
    data
        One row for each pupil and year at school: `student`, `year`, `program`, `grade`,
        `certificate` and `<elective>_allowed`. For each pupil: `entry_age`, covariates, `college`
        and `degree`, and optionally `travel_<program>` in minutes a day and `distance_<college>`.
    columns, priors, weights, missing_covariates
        As for every model.
    system
        A `SchoolSystem`, its JSON form, or "flanders".
    covariates
        A formula, such as "male + language_ability", for every index.
    n_types
        The number of unobserved types, from the most to the least effort in the top track.
    discount
        The yearly discount factor.
    ses
        The covariate that is 1 for high socio-economic status and otherwise 0.
    abilities
        The covariates that `Equalise` treats as ability.
    hourly_wage, school_days
        Turn minutes of daily travel into dollars a year.
    irregular
        "refuse" or "drop" the pupils whose histories break the rules.
    incomplete
        Sums over what the records do not show: empty cells, absent columns, missing years, the
        years between `entry_year` and the first row, and what follows `last_year`.
    repeat_costs
        What a delayed pupil costs the public, in dollars: the school place, and the taxes on the
        earnings lost. Flanders has the paper's.

    Attributes
    ----------
    system
        The `SchoolSystem`.
    left_out
        The `student`, `year`, `column` and `cause` of each history that was dropped.
    """

    options: Options
    _layout: Layout
    _options_class = Options
    _policy_kinds = (policies.Reform, policies.Upgrading, policies.Equalise)

    @staticmethod
    def published() -> dict[str, Any]:
        """The estimates of De Groote (2023), in utils, with an effort index derived from them."""
        return published.estimates()

    @classmethod
    def example(cls, n: int | None = None, seed: int = 0, system: str = "flanders") -> Self:
        """The paper's model, on `n` synthetic Flemish pupils (5,158 by default).

        With `system="two_tracks"` it is a small, invented system, by default of 2,000 pupils.
        """
        examples = {
            "flanders": (published, cls.published()),
            "two_tracks": (two_tracks, two_tracks.PARAMS),
        }
        if not isinstance(system, str) or system not in examples:
            raise unknown("example system", system, examples)
        (source, params), rng = examples[system], np.random.default_rng(checked("seed", seed))
        pupils = source.population(cls._example_size(n, source.PUPILS), rng)
        return cls.synthetic(pupils, params, int(rng.integers(2**32)), **source.OPTIONS)

    @classmethod
    def synthetic(
        cls,
        pupils: Source,
        params: Mapping[str, Any],
        seed: int | None = None,
        **options: Any,
    ) -> Self:
        """A model of histories simulated for `pupils`, a table of what is fixed about each."""
        placeholder = data.straight_through(pupils, Options.from_dict(options).school_system)
        return cls(cls(placeholder, **options).simulate(params, seed), **options)

    @property
    def policies(self) -> Mapping[str, Policy]:
        """Tables 5, 6, E2 and H1 of the paper, as far as the system and the options allow."""
        return policies.published(self.options)

    def costs(self, estimate: Estimate, draws: int = 200) -> xr.Dataset:
        """Fixed costs, log marginal costs and the values of diplomas, by unit and term.

        Marginal costs follow from the first-order condition, and are summarised by a regression on
        the terms of the fixed cost. The units are utils, and with travel times minutes and dollars.

        Parameters
        ----------
        estimate
            Parameter values; or a fit, which adds the dims `chain` and `draw`.
        draws
            How many of a fit's draws to use.
        """

        def tables(params: Params) -> xr.Dataset:
            return summaries.cost_tables(
                self._layout, params, self._regress(params), self._units(params)
            )

        return self._at_each(tables, estimate, draws)

    def track_effects(self, estimate: Estimate, draws: int = 200) -> xr.Dataset:
        """The effects on college of each program and of a year's delay, for graduates who had them.

        Programs are set against the top track without electives. The arguments are as in `costs`.
        """
        if not self.system.colleges:
            raise DataError("The effects of tracks are on college, and the system has no colleges.")

        def effects(params: Params) -> xr.Dataset:
            return summaries.track_effects(
                self._layout, priors.flattened(params), self.options.discount
            )

        return self._at_each(effects, estimate, draws)

    def flows(
        self, estimate: Estimate, policy: Policy | str | None = None, draws: int = 20
    ) -> xr.DataArray:
        """The share of all pupils going from `origin` to `destination` as each year starts."""
        chosen: Any = resolve(policy, self.policies, self._policy_kinds)
        setting = self._setting(chosen) or Setting(self._layout, self._layout)

        def shares(params: Params) -> xr.Dataset:
            on_options = np.zeros(len(setting.after.links.options))
            regression = self._regress(params) if setting.needs_regression else None
            values, discount = priors.flattened(params), self.options.discount
            for _ in counterfactual.run(setting, values, discount, regression, on_options):
                pass
            return summaries.yearly_flows(setting.after, on_options).to_dataset()

        return self._at_each(shares, estimate, draws)["flow"]

    def plot_flows(
        self, estimate: Estimate, policies: Policies = "downgrade", draws: int = 20
    ) -> Figure:
        """Draw the mean `flows` under the status quo, and below it under each policy."""
        chosen = {STATUS_QUO: None} | resolve_all(policies, self.policies, self._policy_kinds)
        found = {name: self.flows(estimate, policy, draws) for name, policy in chosen.items()}
        means = {k: v.mean([dim for dim in SAMPLE_DIMS if dim in v.dims]) for k, v in found.items()}
        return plots.flows(means, self._note)

    def _at_each(
        self, function: Callable[[Params], xr.Dataset], estimate: Estimate, draws: int
    ) -> xr.Dataset:
        checked("draws", draws)
        if not isinstance(estimate, Fit | Mapping):
            kind = type(estimate).__name__
            raise DataError(f"'estimate' must be a fit or parameter values by name, not a {kind}.")
        if not isinstance(estimate, Fit):
            return function(self._read_params(estimate)).assign_attrs(note=self._note)
        self._check_fit(estimate)
        chosen = estimate._draws(draws)
        found = thread_map(function, map(self._read_params, each_draw(estimate.model, chosen)))
        size = chosen.sizes["draw"]
        chains = [xr.concat(found[k : k + size], "draw") for k in range(0, len(found), size)]
        labels = {dim: chosen[dim].values for dim in SAMPLE_DIMS}
        return xr.concat(chains, "chain").assign_coords(labels).assign_attrs(note=self._note)

    def _check_fit(self, fit: Fit) -> None:
        """Refuse draws whose coefficients would mean something else in this model."""
        fitted = fit.model
        if not isinstance(fitted, Tracking):
            raise DataError(
                f"'estimate' must be a fit of Tracking, not of {type(fitted).__name__}."
            )
        if fitted is self:
            return
        theirs = fitted._layout.pupils.design.names
        if theirs != self._layout.pupils.design.names:
            raise DataError(
                f"The fit's covariates, {', '.join(theirs) or 'none'}, are not this model's."
            )
        scaled = [name for name in theirs if "scale(" in name or "center(" in name]
        if scaled and not fitted.data.equals(self.data):
            raise DataError(
                f"The fit has {scaled[0]} on the scale of other pupils. Ask `fit.model`, or use "
                "`fit.compare(data=...)`."
            )

    def _read(self, table: Table) -> None:
        options, fitted = self.options, self._fitted
        self.system = options.school_system
        lattice = fitted._layout.lattice if fitted else Lattice(self.system)
        known = fitted._layout.pupils if fitted else None
        # Outcomes start from entry, so other pupils need no histories.
        data.check_columns(table, lattice.rules, options.incomplete, histories=fitted is None)
        if fitted is None:
            drop = options.irregular == "drop"
            records, self.left_out = histories.read_histories(
                table, lattice, drop, options.incomplete
            )
        pupils = data.read_pupils(table, lattice.rules, options, self._read_weights(table), known)
        self._high_status = status.read_status(pupils.design, options.ses, options.abilities)
        self._layout = Layout(lattice, pupils, fitted._layout.terms if fitted else None)
        self._setting = counterfactual.settings_for(
            self._layout, known or pupils, options.ses, options.abilities
        )
        if fitted is None:
            self._records = records

    @cached_property
    def _records(self) -> likelihood.Records:
        """The histories of other pupils are read only if their likelihood is asked for."""
        table, lattice = Table(self.data), self._layout.lattice
        data.check_columns(table, lattice.rules, self.options.incomplete)
        return histories.read_histories(table, lattice, False, self.options.incomplete)[0]

    @cached_property
    def _sample(self) -> likelihood.Sample:
        layout, size = self._layout, (len(self._students), self._n_types)
        tables = layout.links, self._records, layout.plan, layout.pupils.blocks
        return likelihood.Sample(*tables, self.options.discount, *size).as_numbers()

    def _declare_coords(self) -> Coords:
        return {
            **priors.coords(self._layout),
            **mixtures.coords(self.options.n_types),
            "entry_age": self.system.entry_ages,
            "track": self.system.track_names,
            **({"saving": outcomes.SAVINGS} if self.options.public_costs else {}),
        }

    def _declare_parameters(self) -> list[Parameter]:
        return priors.declare(self._layout)

    def _log_joint(self, params: Tensors) -> Tensor:
        coefficients = likelihood.Coefficients(priors.flatten(params))
        return likelihood.HISTORIES(coefficients, self._sample)[0]

    @cached_property
    def _log_joint_values(self) -> Callable[[Params], Array]:
        """The same kernel as in the graph, without the gradient that it takes there."""
        unused = np.zeros((self._n_types, len(self._students)))
        return lambda params: likelihood.sweep(
            priors.flattened(params), self._sample, unused, likelihood.VALUE_ONLY
        )[0]

    def _history(self, table: pd.DataFrame) -> pd.DataFrame:
        return checks.history(table, self._layout.lattice.rules, self.options.incomplete)

    @cached_property
    def _fixed(self) -> pd.DataFrame:
        return data.fixed_columns(self.data, self.system)

    def _simulate(self, params: Params, rng: np.random.Generator) -> pd.DataFrame:
        values, options = priors.flattened(params), self.options
        partial = options.incomplete and "program" in self.data and "last_year" in self.data
        unseen = simulate.years_before(self.data) if partial else np.zeros(len(self._fixed), int)
        table = simulate.simulate(self._layout, values, options.discount, self._fixed, rng, unseen)
        table = simulate.as_recorded(table, self.data, self.system) if partial else table
        return table[[column for column in self.data if column in table]]

    def _statistics(self, table: pd.DataFrame) -> xr.Dataset:
        rules, weights = self._layout.lattice.rules, self._weights_of(table)
        return checks.statistics(table, rules, self._high_status, weights, self.options.incomplete)

    def _declare_outcomes(self) -> Mapping[str, Outcome]:
        unit = "dollars" if self._layout.pupils.travel_of else "utils"
        has = self.system.colleges, self._high_status is not None, self.options.public_costs
        return outcomes.declare(unit, *map(bool, has))

    def _units(self, params: Params) -> dict[str, float]:
        """How many of each unit make a util."""
        if "travel_cost" not in params:
            return {"utils": 1.0}
        minutes = 1 / float(params["travel_cost"])
        return {
            "utils": 1.0,
            "minutes": minutes,
            "dollars": minutes * self.options.dollars_per_minute,
        }

    def _regress(self, params: Params) -> Array:
        """Among the fitted pupils: a few others could not tell what status does to a cost."""
        return costs.regress_marginal_costs(
            (self._fitted or self)._layout, priors.flattened(params), self.options.discount
        )

    def _support(self, policy: Any, outcome: str) -> support.Mark:
        if not (mark := self._seen.mark(policy, outcome)).known:
            return mark
        if outcome == "fiscal_saving":
            return support.assumed("The costs of a repeated year in the option `repeat_costs`.")
        if self._declare_outcomes()[outcome].unit == "dollars":
            return support.assumed(f"That an hour of travel costs ${self.options.hourly_wage:g}.")
        return support.DATA

    @cached_property
    def _seen(self) -> Seen:
        fitted = self._fitted or self
        statistics = fitted._statistics(fitted.data)
        return Seen.of(fitted.data, statistics, self.system, self.options.incomplete)

    @property
    def _cautions(self) -> list[str]:
        if not self.options.incomplete:
            return []
        return self._seen.cautions(self.policies, self._declare_outcomes())

    def _doubts(self, params: Params) -> list[str]:
        today = self._solve(params, None, None, 0)
        nonpositive = self._measure(today, today, self._groups(None))["nonpositive_cost"]
        worth = summaries.least_diploma(self._layout, priors.flattened(params))
        return doubts(float(nonpositive[0]), worth)

    def _solve(self, params: Params, policy: Any, baseline: Solution | None, seed: int) -> Solution:
        setting, regression = self._setting(policy), None
        if baseline is not None:
            if setting is None:
                return baseline
            if setting.needs_regression:
                if baseline.regression is None:
                    baseline.regression = self._regress(params)
                regression = baseline.regression
        setting = setting or Setting(self._layout, self._layout)
        batches = counterfactual.run(
            setting, priors.flattened(params), self.options.discount, regression
        )
        return outcomes.collect(setting.after, batches, self._units(params).get("dollars", 1.0))

    def _measure(
        self, solution: Solution, baseline: Solution, groups: Groups
    ) -> Mapping[str, Array]:
        found = outcomes.measure(solution, groups, self._high_status)
        if costs := self.options.public_costs:
            found["fiscal_saving"] = outcomes.fiscal_saving(solution, baseline, groups, costs)
        return {name: found[name] for name in self._declare_outcomes()}
