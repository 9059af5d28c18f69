"""The persistence model in plain NumPy, from the manual's equations. It shares no code with it.

Its dynamic program is solved another way: on fine, even grids, with linear interpolation.
"""

from functools import partial
from types import SimpleNamespace

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.special import expit
from scipy.stats import genlogistic, norm


class Reference:
    """A college with two terms a year, grades out of four, and dismissal below 2."""

    def __init__(self, model, params):
        self.model, self.load = model, model.options.full_load
        self.degree = model.options.degree_credits / self.load
        self.usual = 2 * int(self.degree / 2 + 0.25)
        blocks = {p.name: p.dims for p in model._parameters}
        self.p = SimpleNamespace(
            **{
                name: SimpleNamespace(
                    **dict(zip(model._coords[dims[0]], params[name], strict=True))
                )
                if dims and not name.endswith(("coef", "type", "share"))
                else np.asarray(params[name])
                for name, dims in blocks.items()
            }
        )

    def skew(self, g, overdue):
        b = self.p.grade_skew
        return np.where(g < 3, b.low + b.overdue * overdue, b.high)

    def warp(self, g, overdue=False):
        k = self.skew(g, overdue)
        return 3 + np.expm1(k * (g - 3)) / k

    def grade(self, z, overdue):
        grades = np.linspace(0, 4, 4001)
        return np.interp(z, self.warp(grades, overdue), grades)

    def noise(self, gpa, first):
        b = self.p.grade_noise
        return self.p.grade_sd * np.exp(b.gpa * (gpa - 3) + b.first_term * first)

    def next_belief(self, mean, variance, noise, news, terms, year_end, graded=True):
        p, t = self.p, self.p.ability_trend
        gain = graded * variance / (variance + noise**2)
        rise = t.each_term + t.early / terms + t.first_term * (terms == 1) + t.year_end * year_end
        kept = 1 - t.reversion
        return (
            3 + kept * (mean + gain * news - 3) + rise,
            kept**2 * (1 - gain) * variance + p.drift_sd**2,
        )

    def nearly(self, s):
        return np.clip(4 * (s.credits / self.degree - 0.75), 0, 1)

    def halfway(self, s):
        return max(1 - (((s.time + s.brought) / self.usual - 0.6) / 0.18) ** 2, 0)

    def usual_load(self, s, g, year_end):
        b = self.p.credits_mean
        taken = b.base + b.grade * (g - 3) + b.last_load * (s.load - 1) + b.pace * (s.pace - 1)
        taken += b.first_term * (s.terms == 0) + b.year_end * year_end
        taken += b.progress * min(s.credits / self.degree, 0.75) + b.nearly_done * self.nearly(s)
        taken += b.due * (s.time == self.usual - 1) + b.overdue * (s.time >= self.usual)
        return taken * (1 - b.failing * np.maximum(1 - g / 2.5, 0) ** 2)

    def loads(self, s, g, year_end):
        b = self.p.credits_spread
        log_scale = b.base + b.year_end * year_end + b.nearly_done * self.nearly(s)
        log_scale += b.progress * min(s.credits / self.degree, 0.75) + b.grade * (max(g, 1.5) - 3)
        log_scale += b.uneven * min(abs(s.load - 1), 0.5) + b.brought * min(s.brought, 1)
        skew, scale = b.year_end_skew if year_end else b.skew, np.exp(log_scale)
        return np.exp(skew), self.usual_load(s, g, year_end) - skew * scale, scale

    def risks(self, s):
        """The chance of graduating; and, failing that, of being free to choose."""
        b, progress = self.p.graduation_odds, s.credits / self.degree
        knots = [b.at_0, b.at_50, b.at_75, b.at_90, b.at_100, b.at_115]
        odds = np.interp(progress, [0, 0.5, 0.75, 0.9, 1, 1.15], knots) + b.gpa * (s.gpa - 3)
        odds = odds + b.low_gpa * np.maximum(2.5 - s.grade, 0) + b.last_load * (s.load - 1)
        odds += b.year_end * s.year_end + b.pace * (s.pace - 1) + b.early / s.terms
        odds += b.light_load * np.maximum(1 - s.load, 0)
        odds += b.too_soon * (s.time < self.usual and not s.brought)
        odds += b.long_overdue * (s.time > 1.25 * self.usual)
        odds += b.has_paused * (s.time > s.terms) * np.clip(4 * (1.05 - progress), 0, 1)
        odds += b.due * (s.time == self.usual) + b.overdue * (s.time > self.usual)
        b, short = self.p.dismissal_risk, np.maximum(2 - s.gpa, 0)
        index = b.base + b.shortfall * short + b.last_grade * (s.grade - 2) + b.early / s.terms
        rate = short * np.exp(index + b.first_term * (s.terms == 1) + b.year_end * s.year_end)
        b = self.p.transfer_odds
        transfers = expit(b.usual) * (1 - self.nearly(s)) + expit(b.nearly_done) * self.nearly(s)
        return expit(odds), np.exp(-rate) * (1 - transfers)

    def utility(self, s, mean):
        b = self.p.utility_effect
        progress = s.credits / self.degree
        slope = b.gpa + b.late_gpa * min(progress, 1) + b.year_end_gpa * s.year_end
        value = b.expected_ability * (mean - 3) + slope * (s.gpa - 3)
        value += b.last_grade * (s.grade - s.gpa) + b.last_load * (s.load - 1)
        value += b.first_term * (s.terms == 1) + b.early / s.terms + b.year_end * s.year_end
        value += b.halfway * self.halfway(s) + b.surplus * np.clip(progress - 1, 0, 0.5)
        return value + b.back_from_pause * s.back + b.overdue * (s.time >= self.usual)

    def pause(self, s):
        """Its chance, and the chance that it outlasts k terms."""
        b = self.p.pause_odds
        odds = b.base + b.gpa * (s.gpa - 3) + b.low_gpa * max(2.5 - s.grade, 0)
        odds += b.last_load * (s.load - 1) + b.first_term * (s.terms == 1) + b.early / s.terms
        odds += b.year_end * s.year_end + b.back_from_pause * s.back + b.halfway * self.halfway(s)
        odds += b.overdue * (s.time >= self.usual)
        odds += b.suspension * (s.gpa < 2 - 1e-9 and s.terms > 1)
        b = self.p.pause_length
        rate = np.exp(b.log_rate + b.gpa * (s.gpa - 3) + b.halfway * self.halfway(s))
        shape = np.exp(b.log_shape + b.halfway_shape * self.halfway(s))
        return expit(odds), lambda k: np.exp(-rate * k**shape)

    def later(self, taste):
        """By stage, a function of (credits, GPA, belief): the value of going on, less utility."""
        p, grid = self.p, self.model._cohort.grid
        rungs, stages, (discount, repeats) = grid.rungs, grid.stages, grid.horizon
        gpas = np.linspace(0, 4, 33)
        means = np.linspace(self.warp(0) - p.grade_sd / 2, self.warp(4) + p.grade_sd / 2, 33)
        gpa, mean = np.meshgrid(gpas, means, indexing="ij")
        z = norm.ppf((np.arange(60) + 0.5) / 60)[:, None, None]
        variances = [p.ability_sd**2]
        for terms in range(1, stages + 1):
            noise = self.noise(3, terms == 1)
            variances.append(self.next_belief(3, variances[-1], noise, 0, terms, 0)[1])
        value, found = np.zeros((len(rungs), *gpa.shape)), {}
        for step in range(stages + repeats, 0, -1):
            terms = min(step, stages)
            grade = partial(self.grade, overdue=terms >= self.usual)
            noise = self.noise(grade(mean), first=False)
            news = z * np.sqrt(variances[terms] + noise**2)
            to_gpa = (terms * gpa + grade(mean + news)) / (terms + 1)
            to_mean = self.next_belief(mean, variances[terms], noise, news, terms + 1, 0.5)[0]
            points = np.stack([to_gpa, np.clip(to_mean, means[0], means[-1])], axis=-1)
            ahead = RegularGridInterpolator((gpas, means), np.moveaxis(value, 0, -1))(points)
            ahead, rest = ahead.mean(axis=0), np.empty_like(value)
            for k, credits in enumerate(rungs):
                s = SimpleNamespace(terms=terms, time=terms, gpa=gpa, credits=credits, brought=0)
                s.grade, s.load, s.pace, s.year_end, s.back = grade(mean), 1, 1, 0.5, 0
                s.load = self.usual_load(s, s.grade, 0.5)
                up, climb = min(k + 1, len(rungs) - 1), np.clip(s.load / rungs[1], 0, 1)
                rest[k] = taste + discount * ((1 - climb) * ahead[..., k] + climb * ahead[..., up])
                graduates, free = self.risks(s)
                choice = np.logaddexp(0, self.utility(s, mean) + rest[k])
                value[k] = graduates * p.degree_value + (1 - graduates) * free * choice
            found[terms] = RegularGridInterpolator((rungs, gpas, means), rest)

        def at(s, belief):
            point = min(s.credits, rungs[-1]), s.gpa, np.clip(belief, means[0], means[-1])
            return found[min(s.terms, stages)](point).item()

        return at

    def career(self, rows, promise, later, last_period):
        """One student's log-likelihood. `rows` have `period`."""
        p, brought = self.p, rows["entry_credits"].iloc[0] / self.load
        s = SimpleNamespace(terms=0, time=0, credits=brought, brought=brought, load=1, pace=1)
        s.gpa = 3
        stretch = np.exp(p.grade_skew.high * (promise + p.ability_brought * (brought > 0) - 3))
        mean, variance = 3 + (stretch - 1) / p.grade_skew.high, (stretch * p.ability_sd) ** 2
        total, grades, loads, periods = 0.0, [], [], rows["period"].tolist()
        for k, row in enumerate(rows.itertuples()):
            g, load, year_end = row.gpa, row.credits / self.load, row.period % 2
            noise, overdue = self.noise(s.gpa, first=k == 0), s.time >= self.usual
            sd, graded = np.sqrt(variance + noise**2), not np.isnan(g)
            gap = news = 0.0
            if graded:
                gap = (self.warp(g, overdue) - mean) / sd
                if g in (0, 4):
                    side = 1 if g == 0 else -1
                    total += norm.logcdf(side * gap)
                    news = -side * sd * norm.pdf(gap) / norm.cdf(side * gap)
                else:
                    slope = self.skew(g, overdue) * (g - 3)
                    total, news = total + norm.logpdf(gap) - np.log(sd) + slope, sd * gap
                grades.append(g)
            shape = self.loads(s, g if graded else 3, year_end)
            total += (genlogistic.logpdf if load else genlogistic.logcdf)(load, *shape)

            loads.append(load)
            s.terms, s.time, s.credits = k + 1, row.period - periods[0] + 1, s.credits + load
            s.gpa, s.load, s.pace, s.year_end = np.mean(grades), load, np.mean(loads), year_end
            s.grade, s.back = g if graded else s.gpa, k > 0 and row.period > periods[k - 1] + 1
            mean, variance = self.next_belief(
                mean, variance, noise, news, s.terms, year_end, graded
            )

            graduates, free = self.risks(s)
            goes_on = free * expit(self.utility(s, mean) + later(s, mean))
            pauses, outlasts = self.pause(s)
            if row.graduated:
                return total + np.log(graduates)
            if k + 1 < len(periods):
                away = periods[k + 1] - row.period - 1
                length = pauses * (outlasts(away - 1) - outlasts(away)) if away else 1 - pauses
                total += np.log((1 - graduates) * goes_on * length)
            else:
                away = last_period - row.period
                unseen = pauses * outlasts(away - 1) if away else 1
                total += np.log((1 - graduates) * (1 - goes_on + goes_on * unseen))
        return total

    def log_likelihood(self):
        """Each student's, with `female` as the only covariate."""
        p, table = self.p, self.model.data
        season, year = (table["term"].str.split().str[k] for k in (0, 1))
        table = table.assign(period=2 * year.astype(int) - (season == "Spring"))
        shares = getattr(p, "type_share", [1.0])
        abilities, tastes = (np.r_[0, getattr(p, k, [])] for k in ("ability_type", "utility_type"))
        totals = 0
        for share, ability, taste in zip(shares, abilities, tastes, strict=True):
            values = [
                self.later(p.utility_intercept + taste + f * p.utility_coef[0]) for f in (0, 1)
            ]
            by_student = [
                self.career(
                    rows, p.ability_intercept + ability + f * p.ability_coef[0], values[f], 4047
                )
                for _, rows in table.groupby("student")
                for f in rows["female"].iloc[:1]
            ]
            totals += share * np.exp(by_student)
        return np.log(totals)
