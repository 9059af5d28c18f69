"""Statistics of a table, for predictive checks."""

from typing import Any

import numpy as np
import xarray as xr

from bayesedu._types import Array
from bayesedu.retention import careers
from bayesedu.retention.options import Options
from bayesedu.retention.records import Records

_STANDINGS = ("never retained", "retained earlier", "repeating")


def statistics(records: Records, options: Options, tested: Array, weights: Array) -> xr.Dataset:
    """Retention, dropout and careers, and scores by grade and standing; NaN for an empty cell."""
    enrolled, retained = records.grade >= 0, records.retained == 1
    grades, grade = len(options.grades), records.grade[enrolled]
    repeating = np.pad(retained[:, :-1], ((0, 0), (1, 0)))
    standing = (repeating.astype(np.int64) + np.logical_or.accumulate(repeating, axis=1))[enrolled]
    times = np.bincount(np.minimum(retained.sum(axis=1), 2), weights, 3) / weights.sum()
    yearly = np.repeat(weights, records.years)
    found: dict[str, tuple[Any, Array]] = {
        "retention": ("grade", _means(records.retained[enrolled], grade, grades, yearly)),
        "retentions": ("times_retained", times),
    }
    about = {"retention": "share of years failed", "retentions": "share by times retained"}
    if options.dropout:
        cell = 2 * grade + retained[enrolled]
        dropout = _means(records.dropped_out[enrolled], cell, 2 * grades, yearly)
        found["dropout"] = (("grade", "result"), dropout.reshape(grades, 2))
        found["careers"] = (("track", "career"), _careers(records, options, weights))
        about |= {"dropout": "share who leave after the year", "careers": "share with each career"}

    cell, shape = len(_STANDINGS) * grade + standing, (grades, len(_STANDINGS))
    for subject, scores in zip(options.subjects, records.score[enrolled].T, strict=True):
        mean = _means(scores, cell, grades * len(_STANDINGS), yearly)
        variance = _means((scores - mean[cell]) ** 2, cell, len(mean), yearly)
        for name, values in ("mean", mean), ("sd", np.sqrt(variance)):
            found[f"{subject}_{name}"] = (
                ("tested_grade", "standing"),
                values.reshape(shape)[tested >= 0],
            )
            about[f"{subject}_{name}"] = f"{name} of {subject} scores".replace(
                "score scores", "scores"
            )

    coords = {
        "grade": list(options.grades),
        "tested_grade": np.array(options.grades)[tested >= 0],
        "times_retained": ["0", "1", "2 or more"],
        "standing": list(_STANDINGS),
    }
    if options.dropout:
        coords["result"], coords["career"] = ["passed", "failed"], careers.names(options)
        coords["track"] = ["all subjects", "exempt"][: len(found["careers"][1])]
    return xr.Dataset({k: (*v, {"about": about[k]}) for k, v in found.items()}, coords)


def _careers(records: Records, options: Options, weights: Array) -> Array:
    """(tracks, careers) shares. A record that ends in school counts as "other"."""
    paths = records.grade, records.retained == 1, records.years, records.ending(options)
    grade, failed, years, ending = (path.astype(np.int8) for path in paths)
    failed = failed.astype(np.int16)
    kinds = np.arange(len(careers.names(options)))
    career = careers.classify(grade, failed, years, ending, len(options.grades), len(kinds) - 1)
    exempt = (~records.takes.all(axis=1)).astype(np.int64)
    tracks = int(exempt.max()) + 1
    return np.column_stack([_means(career == kind, exempt, tracks, weights) for kind in kinds])


def _means(values: Array, group: Array, groups: int, weights: Array) -> Array:
    """Average a vector by group, leaving out NaN. An average over nobody is NaN."""
    seen = ~np.isnan(values)
    group, weights = group[seen], weights[seen]
    with np.errstate(invalid="ignore"):
        return np.bincount(group, weights * values[seen], groups) / np.bincount(
            group, weights, groups
        )
