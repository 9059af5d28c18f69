"""Finds what each effect of a comparison rests on: the data, named evidence, or an assumption."""

import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from bayesedu._types import Params
from bayesedu.analysis.draws import SAMPLE_DIMS
from bayesedu.definition.outcomes import Groups, group_dim
from bayesedu.definition.policy import Policy
from bayesedu.definition.priors import FIXED
from bayesedu.definition.support import DATA, Mark, assumed, unknown


def unmeasured(model: Any, params: Params) -> list[str]:
    """The parameters that the likelihood does not contain: as the model says, or as found."""
    if model._unmeasured is not None:
        return list(model._unmeasured)
    before, found = model._log_joint_values(params), []
    for name in params:
        # A value that the model refuses, or that makes the data impossible, has an effect.
        with suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
            found += [name] * np.array_equal(model._log_joint_values(_moved(params, name)), before)
    return found


def of_policies(
    model: Any, policies: Sequence[Policy | None], params: Params | None
) -> list[dict[str, Mark]]:
    """Each policy's mark by outcome, before any evidence.

    Given a draw as `params`, effects that move with an `unmeasured` parameter are found too.
    """
    outcomes = model._declare_outcomes()
    found = [{name: model._support(p, name) if p else DATA for name in outcomes} for p in policies]
    if params is None or not (names := unmeasured(model, params)):
        return found
    before = _effects(model, policies, params)
    for name in names:
        mark = _of_parameter(model, name)
        for own, then, now in zip(
            found, before, _effects(model, policies, _moved(params, name)), strict=True
        ):
            for outcome in outcomes:
                moved = not np.allclose(now[outcome], then[outcome], 1e-6, 1e-12, equal_nan=True)
                if moved and own[outcome].known:
                    own[outcome] = mark
    return found


def table(
    model: Any,
    policies: Mapping[str, Policy | None],
    params: Params | None,
    evidence: Sequence[Mapping[str, Any]],
    groups: Groups | None = None,
) -> xr.Dataset:
    """A comparison's `support`. `evidence` is the fit's record of it."""
    rows = [
        [_informed(mark, policy, evidence) for mark in own.values()]
        for policy, own in zip(
            policies.values(), of_policies(model, list(policies.values()), params), strict=True
        )
    ]
    result = xr.Dataset(
        {
            field: (["policy", "outcome"], [[getattr(mark, field) for mark in row] for row in rows])
            for field in ("support", "rests_on", "known")
        },
        {"policy": list(policies), "outcome": list(model._declare_outcomes())},
    )
    result["thought_experiment"] = "policy", [bool(p and p._is_thought) for p in policies.values()]
    result.attrs["evidence"] = json.dumps([record["source"] for record in evidence])
    if groups is not None and groups.name is not None:
        sizes = np.bincount(groups.of_student, groups.weights, len(groups.labels))
        declared = model._declare_outcomes()
        result.attrs["group_dim"] = group_dim(groups, declared, {*SAMPLE_DIMS, "policy"})
        result.attrs["group_shares"] = json.dumps((sizes / sizes.sum()).tolist())
    return result


def weakest(tables: Iterable[xr.Dataset]) -> xr.Dataset:
    """For each effect, the mark of the model that can say least about it."""
    stacked = xr.concat(list(tables), "model", data_vars="all", combine_attrs="override")
    doubt = (stacked["support"] != "data") * 1 + (stacked["support"] == "assumption")
    result = stacked.drop_vars("thought_experiment").isel(
        model=(doubt + ~stacked["known"]).argmax("model")
    )
    return result.assign(thought_experiment=stacked["thought_experiment"].any("model"))


def _informed(mark: Mark, policy: Policy | None, evidence: Sequence[Mapping[str, Any]]) -> Mark:
    def bears(record: Mapping[str, Any]) -> bool:
        if mark.lacks:
            return bool(record["informs"] == mark.lacks)
        return mark == DATA and record["policy"].get("kind") == type(policy).__name__

    if not (relevant := list(filter(bears, evidence))):
        return mark
    if against := [record["source"] for record in relevant if record["conflict"]]:
        return unknown(f"this model and the evidence ({'; '.join(against)}) contradict each other.")
    return Mark("evidence", "; ".join(dict.fromkeys(record["source"] for record in relevant)))


def _of_parameter(model: Any, name: str) -> Mark:
    chosen, usual = (
        next(p for p in declared if p.name == name)
        for declared in (model._parameters, model._defaults)
    )
    what = chosen.about.partition(",")[0] or name
    if chosen.prior.family == FIXED or chosen.prior.to_dict() != usual.prior.to_dict():
        return assumed(f"The prior that was given for the {what}.", name)
    return unknown(f"nothing in these data measures the {what}.", name)


def _moved(params: Params, name: str) -> Params:
    return {**params, name: np.asarray(np.where(params[name] == 0, 0.1, 0.8 * params[name]))}


def _effects(model: Any, policies: Sequence[Policy | None], params: Params) -> list[dict[str, Any]]:
    (before, _), *after = model._evaluate(params, list(policies), model._groups(None), 0)
    return [{k: np.subtract(v, before[k], dtype=float) for k, v in one.items()} for one, _ in after]
