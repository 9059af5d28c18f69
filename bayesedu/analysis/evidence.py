"""What a trial measured, and where that is among a model's outcomes."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayesedu._types import Array, Params
from bayesedu.definition.outcomes import Groups
from bayesedu.definition.policy import Policy, describe, resolve
from bayesedu.errors import DataError
from bayesedu.report.names import find, label_text, place_of, shown
from bayesedu.tools.settings import Finite, Positive, Settings


@dataclass(frozen=True)
class Evidence(Settings):
    """A trial's estimate of a policy's effect on an outcome. `Fit.update` adds it to a posterior.

    Attributes
    ----------
    policy
        One of the model's policies, or its name.
    outcome
        The outcome's name.
    effect, sd
        The change that was measured and its standard error, in the outcome's units: 0.02 is two
        percentage points of a share. Widen `sd` if the trial's students were unlike yours.
    source
        The study, as results should name it.
    where
        The cell or group that was measured, such as `{"years": 6}` or `{"sex": "Male"}`.
    """

    policy: Any
    outcome: str
    effect: Finite
    sd: Positive
    source: str = "an unnamed trial"
    where: dict[str, Any] | None = None


class Trial(NamedTuple):
    """Evidence as one model reads it. `cell` indexes the (groups, *dims) values of `outcome`."""

    evidence: Evidence
    policy: Policy
    outcome: str
    groups: Groups
    cell: tuple[int, ...]
    where: dict[str, Any]

    @classmethod
    def of(cls, model: Any, evidence: object) -> "Trial":
        """Check evidence against a model."""
        if not isinstance(evidence, Evidence):
            raise DataError(f"'evidence' must be `be.Evidence`, not {type(evidence).__name__}.")
        policy = resolve(evidence.policy, model.policies, model._policy_kinds)
        if policy is None:
            raise DataError("Evidence needs a policy: the status quo has no effect to measure.")
        declared = model._declare_outcomes()
        name = find("outcome", evidence.outcome, declared)
        outcome, given = declared[name], dict(evidence.where or {})
        if outcome.unit == "share" and abs(evidence.effect) > 1:
            raise DataError(
                f"'effect' cannot be {evidence.effect:g}: {shown(name)!r} is a share, so write "
                f"{evidence.effect:g} percentage points as {evidence.effect / 100:g}."
            )
        axes = {shown(dim): list(model._coords[dim]) for dim in outcome.dims}
        columns = [key for key in given if key not in axes]
        if len(columns) > outcome.by_group:
            takes = [*map(repr, axes), *["one column of groups"] * outcome.by_group] or ["nothing"]
            raise DataError(f"For {shown(name)!r}, `where` takes {' and '.join(takes)}.")
        groups = model._groups(columns[0] if columns else None)
        axes = {columns[0]: groups.labels, **axes} if columns else axes
        places = {key: _place(name, key, labels, given) for key, labels in axes.items()}
        cell = (*[0] * (outcome.by_group and not columns), *places.values())
        where = {key: _plain(axes[key][places[key]]) for key in given}
        return cls(evidence, policy, name, groups, cell, where)

    def record(self) -> dict[str, Any]:
        """The evidence as JSON values."""
        given = {"policy": describe(self.policy), "where": self.where or None}
        return vars(self.evidence) | given


def effects(model: Any, trials: Sequence[Trial], params: Params, seed: int) -> Array:
    """What each trial would measure at one draw, but for its own error."""
    found = np.empty(len(trials))
    for grouping in dict.fromkeys(trial.groups.name for trial in trials):
        alike = {k: trial for k, trial in enumerate(trials) if trial.groups.name == grouping}
        # A policy that holds a mapping has no hash.
        distinct = list({repr(trial.policy): trial.policy for trial in alike.values()}.values())
        groups = next(iter(alike.values())).groups
        before, *after = (one for one, _ in model._evaluate(params, distinct, groups, seed))
        for k, (_, policy, outcome, _, cell, _) in alike.items():
            change = np.subtract(after[distinct.index(policy)][outcome], before[outcome])
            found[k] = change[cell]
    return found


def _place(outcome: str, key: str, labels: list[Hashable], given: Mapping[str, Any]) -> int:
    if key in given:
        return place_of(key, given[key], labels)
    if len(labels) > 1:
        example = {key: _plain(labels[-1])}
        raise DataError(f"{shown(outcome)!r} has a value for each {key}: give `where={example}`.")
    return 0


def _plain(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, str | int | float) else label_text(label)
