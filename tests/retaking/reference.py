"""A slow version of the model in plain NumPy, from the paper's equations. It shares no code with
the library: thresholds come from root finding, and integrals from quadrature and splines."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.special import expit, ndtr, ndtri, softmax

ABILITY = np.linspace(-20, 340, 721)
LEGENDRE = np.polynomial.legendre.leggauss(48)
FAR = 9.0


def hermite(n):
    nodes, weights = np.polynomial.hermite_e.hermegauss(n)
    return nodes, weights / weights.sum()


def bisect(rising, low, high):
    """Where a rising function is zero, or the nearer end."""
    for _ in range(40):
        middle = (low + high) / 2
        below = rising(middle) < 0
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2


class Group:
    """One income group and cost type, solved."""

    def __init__(self, params, options, g, extra_cost=0.0):
        self.p = p = {name: value[g] for name, value in params.items() if "type" not in name}
        self.options, self.cost = options, p["retake_cost"] + extra_cost
        self.w = np.array([options.gpa_weight, *options.weights])
        names = ["gpa", *options.subjects]
        rows, unit = iter(p["loading"]), np.eye(len(options.anchors))
        self.alpha = np.array(
            [unit[options.anchors.index(n)] if n in options.anchors else next(rows) for n in names]
        )
        correlation = unit + (1 - unit) * p.get("factor_correlation", 0.0)
        self.theta = correlation * np.outer(p["factor_sd"], p["factor_sd"])
        self.sigma = self.alpha @ self.theta @ self.alpha.T + np.diag(p["noise_sd"] ** 2)  # (7)
        self.noise = np.linalg.norm((self.w * p["noise_sd"])[1:])
        self.first_var = self.w @ self.sigma @ self.w - self.noise**2  # (26)
        fine = np.linspace(-100, 420, 5201)
        table = ndtr((fine[:, None] - options.knots) / options.bandwidth) @ p["utility_weight"]
        self.utility = lambda score: np.interp(score, fine, table)
        self._solve()

    def _above(self, z):
        """The integral of the utility of placement over noise above z sds."""
        half = (FAR - z)[:, None] / 2
        nodes = z[:, None] + half * (LEGENDRE[0] + 1)
        bell = np.exp(-(nodes**2) / 2) / np.sqrt(2 * np.pi)
        return (self.utility(ABILITY[:, None] + self.noise * nodes) * bell * half) @ LEGENDRE[1]

    def _solve(self):
        delta, ends = self.options.discount, (ABILITY * 0 - FAR, ABILITY * 0 + FAR)

        def seat(z):
            return self.utility(ABILITY + self.noise * z)

        cost = self.cost[-1]
        z = bisect(
            lambda z: seat(z) * (1 - delta * ndtr(z)) - delta * self._above(z) + cost, *ends
        )  # (21)
        carry_on = (delta * self._above(z) - cost) / (1 - delta * ndtr(z))  # (19)
        self.thresholds, value = [z], ndtr(z) * carry_on + self._above(z)
        nodes, weights = hermite(60)
        for t in reversed(range(len(self.cost) - 1)):
            learning = self.p["learning_mean"][t] + np.sqrt(self.p["learning_var"][t]) * nodes
            later = CubicSpline(ABILITY, value)((ABILITY[:, None] + learning).clip(-20, 340))
            carry_on = delta * later @ weights - self.cost[t]  # (17)
            z = bisect(lambda z, level=carry_on: seat(z) - level, *ends)  # (22)
            self.thresholds.insert(0, z)
            value = ndtr(z) * carry_on + self._above(z)
        self.value = value

    def takers(self, mean, variance):
        """The density of ability at each attempt, the last top-coded, by (25)."""
        mass = [stats.norm.pdf(ABILITY, np.asarray(mean)[:, None], np.sqrt(variance))]
        for t, z in enumerate(self.thresholds[:-1]):
            back, mu, var = (
                mass[-1] * ndtr(z),
                self.p["learning_mean"][t],
                self.p["learning_var"][t],
            )
            if var > 0:
                mass.append(back @ stats.norm.pdf(ABILITY, ABILITY[:, None] + mu, var**0.5) * 0.5)
            else:
                mass.append(CubicSpline(ABILITY, back, axis=1)(ABILITY - mu))
        repeats = range(1, self.options.horizon - len(mass) + 1)
        return np.array([*mass, mass[-1] * sum(ndtr(self.thresholds[-1]) ** k for k in repeats)])

    def means(self, x):
        return self.p["score_intercept"] + (
            x @ self.p["score_coef"].T if x.shape[1] else x.sum(1, keepdims=True)
        )

    def attempt_shares(self, x):
        """The (attempts, students) mass of takers per entrant."""
        return self.takers(self.means(x) @ self.w, self.first_var).sum(axis=2) * 0.5

    def first_value(self, x):
        bell = stats.norm.pdf(ABILITY, (self.means(x) @ self.w)[:, None], self.first_var**0.5)
        return bell @ self.value * 0.5

    def density(self, x, y, attempt):
        """Of the measures of a first-time taker, or the GPA and score of a retaker, per entrant."""
        residual = y - self.means(x)
        first = stats.multivariate_normal(cov=self.sigma).pdf(residual)
        with_gpa, gpa_var = self.sigma[0] @ self.w, self.sigma[0, 0]
        mean = self.means(x) @ self.w + with_gpa / gpa_var * residual[:, 0]
        mass = self.takers(mean, self.first_var - with_gpa**2 / gpa_var)[
            attempt - 1, np.arange(len(y))
        ]
        score = (mass * stats.norm.pdf((y @ self.w)[:, None], ABILITY, self.noise)).sum(
            axis=1
        ) * 0.5
        return np.where(
            attempt == 1, first, score * stats.norm.pdf(residual[:, 0], 0, gpa_var**0.5)
        )

    def cross_section(self, cohort, years, rng):
        """Admit a cohort every year, with no covariates, and return the last year's takers."""
        p, sitting = self.p, np.empty((0, len(self.w) + 1))
        for _ in range(years):
            theta = rng.multivariate_normal(np.zeros(len(self.theta)), self.theta, cohort)
            fresh = p["score_intercept"] + theta @ self.alpha.T
            fresh[:, 0] += rng.normal(0, p["noise_sd"][0], cohort)
            sitting = np.vstack([sitting, np.column_stack([np.ones(cohort), fresh])])
            noise = rng.normal(0, np.r_[0, p["noise_sd"][1:]], (len(sitting), len(self.w)))
            year = sitting + np.pad(noise, [(0, 0), (1, 0)])
            attempt, ability = sitting[:, 0].astype(int), sitting[:, 1:] @ self.w
            thresholds = np.array([np.interp(ability, ABILITY, z) for z in self.thresholds])
            z = thresholds[attempt.clip(max=len(thresholds)) - 1, np.arange(len(attempt))]
            back = (noise @ self.w < self.noise * z) & (attempt < self.options.horizon)  # (6)
            sitting, stage = sitting[back], attempt[back].clip(max=len(thresholds)) - 1
            mu, var = (np.r_[p[name], 0][stage] for name in ("learning_mean", "learning_var"))
            sitting[:, 0] += 1
            sitting[:, 2] += rng.normal(mu, np.sqrt(var)) / self.w[1]
        table = pd.DataFrame(year, columns=["attempt", "gpa", *self.options.subjects])
        return table.assign(student=range(len(table)))


class Whimsical(Group):
    """A group whose value of retaking has a logistic shock, with seats or with a pass mark."""

    def __init__(self, params, options, g, extra_cost=0.0):
        seats = options.pass_mark is None
        self.mark = np.inf if seats else options.pass_mark
        if not seats:
            params = params | {"utility_weight": np.zeros((len(options.groups), 2))}
            options = replace(options, pass_mark=None, knots=(0, 1), bandwidth=1)
        super().__init__(params, options, g, extra_cost)

    def _solve(self):
        z = np.linspace(-7, 7, 141)
        weights, scale = softmax(-(z**2) / 2), self.p["whim_scale"]
        seat = self.utility(ABILITY[:, None] + self.noise * z)
        fails = ndtr((self.mark - ABILITY) / self.noise)

        def sit(carry_on):
            best = scale * np.logaddexp(seat / scale, carry_on[:, None] / scale) @ weights
            return 1 - fails + fails * best, fails * (
                expit((carry_on[:, None] - seat) / scale) @ weights
            )

        delta = self.options.discount
        carry_on = bisect(lambda v: v + self.cost[-1] - delta * sit(v)[0], ABILITY * 0 - 20, 20)
        self.carry_on, (nodes, chances) = [carry_on], hermite(60)
        for t in reversed(range(len(self.cost) - 1)):
            learning = self.p["learning_mean"][t] + np.sqrt(self.p["learning_var"][t]) * nodes
            spline = CubicSpline(ABILITY, sit(self.carry_on[0])[0])
            later = spline((ABILITY[:, None] + learning).clip(-20, 340)) @ chances
            self.carry_on.insert(0, delta * later - self.cost[t])
        self.thresholds = [ndtri(sit(level)[1].clip(0, 1)) for level in self.carry_on]

    def sequence(self, x, y, last_is_seen):
        """The density of one person's (attempts, measures), with ability on the fine grid."""
        residual, score = y[0] - self.means(x)[0], y @ self.w
        with_noise = np.r_[0, (self.w * self.p["noise_sd"] ** 2)[1:]]
        gain = np.linalg.solve(self.sigma, with_noise)
        sd = np.sqrt(self.noise**2 - gain @ with_noise)
        mass = stats.norm.pdf(ABILITY, score[0] - gain @ residual, sd)
        mass *= stats.multivariate_normal(cov=self.sigma).pdf(residual)
        for t, s in enumerate(score):
            index = self.carry_on[min(t, len(self.cost) - 1)] - self.utility(s)
            back = expit(index / self.p["whim_scale"]) * (s < self.mark)
            if t == len(score) - 1:
                decides = last_is_seen and t + 1 < self.options.horizon
                return 0.5 * (mass * (1 - back * decides)).sum()
            mass = mass * back
            if t < len(self.cost) - 1:
                mu, var = self.p["learning_mean"][t], self.p["learning_var"][t]
                mass = mass @ stats.norm.pdf(ABILITY, ABILITY[:, None] + mu, var**0.5) * 0.5
            mass *= stats.norm.pdf(score[t + 1], ABILITY, self.noise)
        return None


def panel_log_likelihood(model, params):
    """Each person's, in a model of one group that has GPA and no covariates."""
    options, params = model.options, model._read_params(params)
    extra, shares = np.r_[0, params.get("type_cost", [])], params.get("type_share", [1.0])
    types, end = [Whimsical(params, options, 0, cost) for cost in extra], model.data["year"].max()
    result = []
    for _, rows in model.data.groupby("student"):
        seen = (
            np.zeros((1, 0)),
            rows[["gpa", *options.subjects]].to_numpy(),
            rows["year"].max() < end,
        )
        result.append(np.log(np.dot(shares, [kind.sequence(*seen) for kind in types])))
    return np.array(result)


def log_likelihood(model, params):
    """Each student's log-likelihood. The covariates must be plain columns."""
    options, params, table = model.options, model._read_params(params), model.data
    columns = options.covariates.split(" + ") if options.covariates else []
    extra, shares = np.r_[0, params.get("type_cost", [])], params.get("type_share", [1.0])
    result, solver = np.empty(len(table)), Group if options.pass_mark is None else Whimsical
    for g, label in enumerate(options.groups):
        rows = (
            (table["group"] == label).to_numpy() if "group" in table else np.full(len(table), True)
        )
        own, types = table[rows], [solver(params, options, g, cost) for cost in extra]
        x, y = own[columns].to_numpy(float), own[["gpa", *options.subjects]].to_numpy()
        attempt = own["attempt"].clip(upper=options.top_attempt).to_numpy()
        worlds, made = [x], np.zeros(len(x), dtype=int)
        chances = np.ones((len(types), 1, len(x)))
        if options.schooling:
            worlds, made, chances = schooling(types, own, columns)
        numerator = denominator = 0
        for share, kind, chance in zip(shares, types, chances, strict=True):
            numerator += share * chance[made, np.arange(len(x))] * kind.density(x, y, attempt)
            denominator += share * (chance * [kind.attempt_shares(v).sum(0) for v in worlds]).sum(0)
        result[rows] = np.log(numerator / denominator)
    return result


def schooling(types, own, columns):
    """Covariates under each choice, the choice made, and its (types, choices, students) chance."""
    p, names = types[0].p, ["private", "anatolian", "tutoring"]
    flags = np.array([[*school, t] for school in [(0, 0), (1, 0), (0, 1)] for t in (0, 1)])
    worlds = [
        own.assign(**dict(zip(names, f, strict=True)))[columns].to_numpy(float) for f in flags
    ]
    made = (2 * own["private"] + 4 * own["anatolian"] + own["tutoring"]).to_numpy()
    value = np.array([[kind.first_value(x) for x in worlds] for kind in types])
    grade = pd.factorize(own["middle_gpa"], sort=True)[0]
    mean_value = pd.DataFrame(value[0].T).groupby(grade).transform("mean").to_numpy().T
    appeal = np.pad(p["choice_appeal"], [(0, 0), (1, 0)])[grade].T
    root = np.diag(p["taste_sd"])
    root[np.tril_indices(3, -1)] = p["taste_loading"]
    nodes, weights = hermite(11)
    grid = np.stack(np.meshgrid(nodes, nodes, nodes)).reshape(3, -1)
    weights = np.einsum("a,b,c->abc", weights, weights, weights).ravel()
    index = (value - mean_value) / p["choice_scale"] + appeal  # (15), (16)
    return (
        worlds,
        made,
        softmax(index[..., None] + (flags @ root @ grid)[:, None], axis=1) @ weights,
    )
