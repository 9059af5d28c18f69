"""The entry exam in plain NumPy, from the paper's equations, sharing no code with the package.

It finds no kinks: it tabulates each major's problem on a fine grid of efforts, takes the convex
hull, and sums over a fine grid of utilities.
"""

import numpy as np
from scipy import integrate
from scipy.special import log_ndtr, logsumexp, ndtr
from scipy.stats import norm

EFFORTS = np.linspace(0, 14, 7001)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


class Applicant:
    """One row of a model without covariates, at given parameters."""

    def __init__(self, model, params, row, thresholds=None, factor=0.0, national=None):
        options, data = model.options, model.data
        low, high = options.national_bounds
        odds = np.log((data["national"] - low) / (high - data["national"]))
        national = data["national"][row] if national is None else national
        self.talent = (np.log((national - low) / (high - national)) - odds.mean()) / odds.std(
            ddof=0
        )
        self.row, self.params, self.weight = data.loc[row], params, options.stage_1_weight
        self.bonus = options.national_weight * national
        self.mean = params["grade_intercept"] + params["grade_coef"][:, 0] * self.talent
        self.mean = self.mean + factor * np.asarray(params.get("ability_effect", 0))
        self.sd, self.rho = params["grade_sd"], params.get("grade_correlation", 0.0)
        self.returns = params.get("stage_1_return", options.effort_unit), params["stage_2_return"]
        given = model.thresholds.fillna(-1e4).to_numpy()
        self.thresholds = given if thresholds is None else thresholds
        self.chosen = options.majors.index(self.row["major"])
        place = options.majors.index(options.reference_major)
        tastes = params["taste_intercept"] + params["taste_coef"][:, 0] * self.talent
        self.taste_mean = np.insert(tastes, place, 0.0)
        self.taste_mean += factor * np.asarray(params.get("taste_loading", 0))
        self.taste_sd = np.insert(params["taste_sd"], place, 1.0)

    def cost(self, y):
        return self.params["effort_cost"] * (y + self.params["effort_curvature"] * y**2 / 2)

    def chance(self, major, y):
        """Appendix A.2: integrate the chance at stage 2 over the passing stage-1 grades."""
        first, final = self.thresholds[major]
        expected = self.mean[0] + self.bonus + self.returns[0] * y[:, None]
        start = np.maximum((first - expected) / self.sd[0], -8)
        width = np.hypot(np.maximum(start, 0), 8) - start
        noise = start + width * (_NODES + 1) / 2
        needed = (final - self.weight * (expected + self.sd[0] * noise)) / (1 - self.weight)
        margin = (self.mean[1] + self.returns[1] * y[:, None] - needed) / self.sd[1]
        second = ndtr((margin + self.rho * noise) / np.sqrt(1 - self.rho**2))
        return (np.exp(-(noise**2) / 2) * second * width / 2) @ _WEIGHTS / np.sqrt(2 * np.pi)

    def envelope(self, major):
        """The efforts that are ever optimal, their chances, and the utility where each starts."""
        chances, costs = self.chance(major, EFFORTS).tolist(), self.cost(EFFORTS).tolist()
        kept, starts = [0], [0.0]
        for k in range(1, len(EFFORTS)):
            while chances[k] > chances[kept[-1]] + 1e-13:
                start = (costs[k] - costs[kept[-1]]) / (chances[k] - chances[kept[-1]])
                if start > starts[-1]:
                    kept.append(k)
                    starts.append(start)
                else:
                    kept.pop()
                    starts.pop()
        return EFFORTS[kept], np.array(chances)[kept], np.array(starts)

    def log_grades(self, y):
        grades = self.row[["stage_1", "stage_2"]].to_numpy(dtype=float)
        first, second = (
            (grades[j] - self.mean[j] - self.returns[j] * y) / self.sd[j] for j in (0, 1)
        )
        later = norm.logpdf(second, self.rho * first, np.sqrt(1 - self.rho**2)) - np.log(self.sd[1])
        return norm.logpdf(first) - np.log(self.sd[0]) + np.nan_to_num(later)

    @property
    def applies(self):
        return 1 - ndtr(-self.taste_mean / self.taste_sd).prod()

    def log_choice(self, with_grades):
        envelopes = [self.envelope(major) for major in range(len(self.taste_sd))]
        efforts, chances, starts = envelopes[self.chosen]
        mean, sd = self.taste_mean[self.chosen], self.taste_sd[self.chosen]
        top = max(mean, 0) + 12 * sd
        edges = np.r_[np.linspace(0, top, 20_000), np.geomspace(1e-9, top, 5000)]
        edges = np.unique(np.r_[edges, starts[starts < top]])
        u = (edges[1:] + edges[:-1]) / 2
        k = np.searchsorted(starts, u) - 1
        value = chances[k] * u - self.cost(efforts[k])
        log_mass = norm.logpdf(u, mean, sd) + np.log(np.diff(edges))
        for major, (y, p, start) in enumerate(envelopes):
            if major != self.chosen:
                j = np.searchsorted(p * start - self.cost(y), value).clip(1) - 1
                j = np.where(value < p[0] * np.r_[start, np.inf][1], 0, j)
                with np.errstate(over="ignore"):
                    equal = (value + self.cost(y[j])) / p[j]
                log_mass += log_ndtr((equal - self.taste_mean[major]) / self.taste_sd[major])
        return logsumexp(log_mass + with_grades * self.log_grades(efforts[k])) - np.log(
            self.applies
        )

    def log_censored_grades(self):
        """Equation 8, with its effort integrated out numerically."""
        index = self.params["effort_intercept"] + self.params["effort_coef"][0] * self.talent
        y = np.linspace(0, 14, 20_001)
        working = integrate.simpson(np.exp(self.log_grades(y)) * norm.pdf(y - index), x=y)
        return np.log(ndtr(-index) * np.exp(self.log_grades(0.0)) + working)


def with_factor(model, params, row):
    """Bayes's rule over the three values of the common factor, given that someone applies."""
    each = [Applicant(model, params, row, factor=value) for value in (-(3**0.5), 0, 3**0.5)]
    shares = np.array([1, 4, 1]) * [one.applies for one in each]
    return logsumexp([one.log_choice(True) for one in each], b=shares / shares.sum())


def log_likelihood(model, params, rows):
    applicants = [Applicant(model, params, row) for row in rows]
    if model.options.effort == "optimal":
        return np.array([one.log_choice(True) for one in applicants])
    return np.array([one.log_choice(False) + one.log_censored_grades() for one in applicants])
