"""The likelihood of one student, from equations (3) to (10) and SciPy's multivariate normal cdf.

Each quantity is written as a constant plus a loading on every shock so far.
"""

import numpy as np
import xarray as xr
from scipy.special import log_ndtr, logsumexp
from scipy.stats import multivariate_normal, truncnorm

MOST_SHOCKS = 90


def labelled(model, params):
    """Each parameter as a dictionary, keyed by its labels."""
    found = {}
    for p in model._parameters:
        coords = {dim: list(model._coords[dim]) for dim in p.dims}
        array = xr.DataArray(np.asarray(params[p.name]), coords, p.dims)
        found[p.name] = array.to_series().to_dict() if p.dims else array.item()
    return found


def log_likelihood(model, params, student, precision=2e-6):
    """To the cdf's relative `precision`; or, if that is None, by the filter's approximation."""
    rows = model.data[model.data["student"] == student].to_dict("records")
    named, shares = labelled(model, params), np.asarray(params.get("type_share", [1.0]))
    named["entry"] = _at_entry(model, named, rows[0])
    by_type = [
        _log_probability(*_observations(model.options, named, _without_gaps(rows), kind), precision)
        for kind in range(1, len(shares) + 1)
    ]
    return logsumexp(by_type, b=shares)


def _at_entry(model, p, row):
    """Kelley's formula, for one subject: the mean and sd of knowledge, and the sd of an error."""
    subject = model.options.subjects[0]
    column = f"entry_{subject}" if f"entry_{subject}" in row else subject
    first = model.data.drop_duplicates("student")
    if row.get(f"exempt_{subject}") or not ("reliability" in p or np.isnan(row[column])):
        return {}
    first = first.dropna(subset=column)
    grades = sorted(set(first["grade"]))
    covariates = [key[1] for key in p.get("knowledge_coef", {}) if key[0] == subject]

    def regress(names):
        def design(one):
            return [*(one["grade"] == g for g in grades), *(one[name] for name in names)]

        x = np.array(design(first), dtype=float).T
        slopes, squares = np.linalg.lstsq(x, first[column])[:2]
        return slopes @ design(row), squares[0] / (len(x) - x.shape[1])

    error = (1 - p.get("reliability", {subject: 1})[subject]) * regress([])[1]
    mean, variance = regress(covariates)
    if np.isnan(row[column]):
        return {subject: (mean, np.sqrt(variance - error), np.sqrt(error))}
    trust = 1 - error / variance
    return {subject: (mean + trust * (row[column] - mean), np.sqrt(trust * error), np.sqrt(error))}


def _without_gaps(rows):
    full = [rows[0]]
    for row in rows[1:]:
        while full[-1]["year"] + 1 < row["year"]:
            last = full[-1]
            full.append({**last, "year": last["year"] + 1, "grade": last["grade"] + 1, "gap": True})
        full.append(row)
    return full


def _observations(options, p, rows, kind):
    """The scores, net of what was seen; and the indices, signed so that all must be negative."""
    subjects = [s for s in options.subjects if not rows[0].get(f"exempt_{s}")]
    units = iter(np.eye(1 + MOST_SHOCKS))
    one = next(units)
    scores, indices = [], []

    def index(family, label, row):
        total = p[f"{family}_intercept"][label]
        total += sum(v * row[k[1]] for k, v in p.get(f"{family}_coef", {}).items() if k[0] == label)
        if family == "knowledge" and label == options.subjects[0]:
            return (total + p.get("type_gain", {}).get(kind, 0)) * one
        return (total + p.get(f"{family}_type", {}).get((kind, label), 0)) * one

    def observe(latent, happened, shock=None):
        if not np.isnan(happened):
            shock = next(units) if shock is None else shock
            indices.append((latent + shock) * (-1 if happened else 1))

    has_entry = f"entry_{subjects[0]}" in rows[0]
    knowledge = {s: rows[0][f"entry_{s}" if has_entry else s] * one for s in subjects}
    for s, (mean, sd, _) in p["entry"].items():
        knowledge[s] = mean * one + sd * next(units)
    hunch = {s: next(units) for s in subjects}
    repeating, years_retained, pending = False, 0, subjects
    for t, row in enumerate(rows):
        grade, final = row["grade"], row["grade"] == options.grades[-1]
        for s in subjects if t or has_entry else []:
            label = f"{s} repeated" if repeating else s
            knowledge[s] = p["persistence"][label] * knowledge[s] + index("knowledge", label, row)
            knowledge[s] += p.get("grade_effect", {}).get((grade, s), 0) * one
            knowledge[s] += p.get("school_gain", {}).get((row.get("school"), s), 0) * one
            if years_retained and not repeating:
                since = "next year" if rows[t - 2]["retained"] == 1 else "later years"
                knowledge[s] += p.get("fade_out", {}).get((since, s), 0) * one
            rho = p.get("selection", {}).get(label, 0)
            shock = rho * hunch[s] + np.sqrt(1 - rho**2) * next(units)
            knowledge[s] += p["knowledge_sd"][label] * shock
            if not np.isnan(row[s]) and "gap" not in row:
                error = p["entry"][s][2] * next(units) if s in p["entry"] else 0
                scores.append(knowledge[s] + error - row[s] * one)
        terms = {
            s: p["retention_knowledge"].get(f"{grade} {s}", 0) * knowledge[s] for s in subjects
        }
        for cutoff in options.cutoffs:
            s = cutoff.subject or subjects[0]
            if cutoff.grade == grade and row[s] < cutoff.score:
                terms[s] = terms[s] + p["cutoff_effect"][f"{grade} {s}"] * one
        school = p.get("school_retention", {}).get(row.get("school"), 0) * one
        hunch = dict.fromkeys(subjects, next(units))
        if final and options.by_subject:
            hunch = {s: next(units) for s in subjects}
            for s in pending:
                latent = index("retention", f"{grade} {s}", row) + terms[s] + school
                observe(latent, row[f"retained_{s}"], hunch[s])
            pending = [s for s in pending if row[f"retained_{s}"] == 1]
        elif grade in options.retaining:
            latent = index("retention", str(grade), row) + sum(terms.values()) + school
            observe(latent, row["retained"], hunch[subjects[0]])
        repeating = row["retained"] == 1
        years_retained += repeating
        entering = grade if repeating else grade + 1
        may_leave = (
            final or subjects == list(options.subjects) or options.exempt_dropout == "any_year"
        )
        decides = options.dropout and may_leave and not np.isnan(row["retained"])
        if decides and entering in options.grades:
            latent = index("dropout", entering, row)
            latent += p["discouragement"][entering] * years_retained * one
            latent += sum(p["dropout_knowledge"][entering, s] * knowledge[s] for s in subjects)
            observe(latent, row["dropped_out"])
    return np.reshape(scores, (-1, len(one))), np.reshape(indices, (-1, len(one)))


def _log_probability(scores, indices, precision):
    total, mean, loadings = 0.0, indices[:, 0], indices[:, 1:]
    if len(scores):
        covariance = scores[:, 1:] @ scores[:, 1:].T
        total += multivariate_normal(cov=covariance).logpdf(scores[:, 0])
        gain = np.linalg.solve(covariance, scores[:, 1:] @ loadings.T).T
        mean, loadings = mean - gain @ scores[:, 0], loadings - gain @ scores[:, 1:]
    if precision is None or not len(indices):
        return total + _match_moments(mean, loadings @ loadings.T)

    def orthant(error):
        law = mean, loadings @ loadings.T
        rng = np.random.default_rng(0)
        return multivariate_normal.cdf(np.zeros(len(mean)), *law, abseps=error, rng=rng)

    # The routine's tolerance is absolute, so a rough first pass sets its scale.
    return total + np.log(orthant(precision * orthant(1e-3)))


def _match_moments(mean, covariance):
    """Truncate each index in turn, and regress the others on it as if all stayed normal."""
    total = 0.0
    for j in range(len(mean)):
        sd = np.sqrt(covariance[j, j])
        total += log_ndtr(-mean[j] / sd)
        new_mean, new_variance = truncnorm.stats(-np.inf, -mean[j] / sd, mean[j], sd)
        slopes = covariance[j] / sd**2
        mean = mean + slopes * (new_mean - mean[j])
        covariance = covariance + np.outer(slopes, slopes) * (new_variance - sd**2)
    return total
