"""Statistics of a table, for predictive checks."""

from typing import Any

import numpy as np
import xarray as xr

from bayesedu._types import Array
from bayesedu.retention import tally
from bayesedu.retention.options import Options
from bayesedu.retention.records import Records
from bayesedu.tools import weighted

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
        "retention": ("grade", weighted.means(records.retained[enrolled], yearly, grade, grades)),
        "retentions": ("times_retained", times),
    }
    about = {"retention": "share of years failed", "retentions": "share by times retained"}
    if options.dropout:
        cell = 2 * grade + retained[enrolled]
        dropout = weighted.means(records.dropped_out[enrolled], yearly, cell, 2 * grades)
        found["dropout"] = (("grade", "result"), dropout.reshape(grades, 2))
        found["careers"] = (("track", "career"), _careers(records, options, weights))
        about |= {"dropout": "share who leave after the year", "careers": "share with each career"}

    cell, shape = len(_STANDINGS) * grade + standing, (grades, len(_STANDINGS))
    for subject, scores in zip(options.subjects, records.score[enrolled].T, strict=True):
        mean = weighted.means(scores, yearly, cell, grades * len(_STANDINGS))
        variance = weighted.means((scores - mean[cell]) ** 2, yearly, cell, len(mean))
        noun = "scores" if subject == "score" else f"{subject} scores"
        for name, values in ("mean", mean), ("sd", np.sqrt(variance)):
            by_standing = values.reshape(shape)[tested >= 0]
            found[f"{subject}_{name}"] = ("tested_grade", "standing"), by_standing
            about[f"{subject}_{name}"] = f"{name} of {noun}"
    coords = {
        "grade": list(options.grades),
        "tested_grade": np.array(options.grades)[tested >= 0],
        "times_retained": ["0", "1", "2 or more"],
        "standing": list(_STANDINGS),
    }
    if options.dropout:
        coords["result"], coords["career"] = ["passed", "failed"], tally.career_names(options)
        coords["track"] = ["all subjects", "exempt"][: len(found["careers"][1])]
    return xr.Dataset({k: (*v, {"about": about[k]}) for k, v in found.items()}, coords)


def _careers(records: Records, options: Options, weights: Array) -> Array:
    """(tracks, careers) shares. A record that ends in school counts as "other"."""
    paths = records.grade, records.retained == 1, records.years, records.ending(options)
    grade, failed, years, ending = (path.astype(np.int8) for path in paths)
    failed = failed.astype(np.int16)
    kinds = np.arange(len(tally.career_names(options)))
    career = tally.classify(grade, failed, years, ending, len(options.grades), len(kinds) - 1)
    exempt = (~records.takes.all(axis=1)).astype(np.int64)
    tracks = int(exempt.max()) + 1
    return np.column_stack([weighted.means(career == k, weights, exempt, tracks) for k in kinds])
