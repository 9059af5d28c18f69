"""The parameters, with default priors on the scale of the data."""

import numpy as np
import pytensor.tensor as pt
from scipy import stats

from bayesedu._types import Array, Tensor, Tensors
from bayesedu.definition import mixtures
from bayesedu.definition.parameters import Coords, Link, Parameter
from bayesedu.definition.priors import log_normal, normal, prior
from bayesedu.inference.transforms import Power
from bayesedu.ops.runtime import runtime
from bayesedu.retaking.takers import Takers
from bayesedu.tools import weighted

_FEWEST_TO_AVERAGE = 30
# A factor that few subjects measure trades its variance against their noise's, along a line.
_KNEE = 0.15
_COST, _COST_DIMS = "cost of retaking after an attempt, utility", ("group", "after_attempt")


def coords(takers: Takers) -> Coords:
    """The labels of the parameters' dims."""
    options, (_, free) = takers.options, takers.factors
    return {
        "group": [str(label) for label in options.groups],
        "measure": takers.names[takers.seen],
        "free_measure": [takers.names[j] for j in free[takers.seen]],
        "factor": options.anchors,
        "before_attempt": range(2, takers.n_stages + 1),
        "after_attempt": range(1, options.top_attempt),
        "knot": range(1, len(options.knots or ()) + 1),
        **takers.index.coords,
        **mixtures.coords(options.n_types),
        **(takers.schooling.coords if takers.schooling else {}),
    }


def parameters(takers: Takers) -> list[Parameter]:
    """Every parameter. Utility runs from zero for the worst seat, or a failure, to one."""
    options, (anchors, free) = takers.options, takers.factors
    mean = np.array([weighted.mean(measure, takers.repeats) for measure in takers.measures.T])
    sd = np.array([weighted.sd(measure, takers.repeats) for measure in takers.measures.T])
    score_sd, seen, free = takers.score_sd, takers.seen, free[takers.seen]
    loading = Parameter(
        "loading",
        normal(0, 1.5 * sd[free, None] / sd[anchors]),
        "effect of one point of a factor, points",
        ("group", "free_measure", "factor"),
    )
    correlation = Parameter(
        "factor_correlation", prior("Uniform", lower=-1, upper=1), "of the two factors", ("group",)
    )
    return [
        *takers.index.parameters(
            "mean of GPA or a subject, points", normal(mean[seen], sd[seen]), sd[seen] / 2
        ),
        Parameter(
            "factor_sd",
            log_normal(0.6 * sd[anchors], 0.6),
            "sd of unobserved ability, points of its anchor",
            ("group", "factor"),
            transform=Power(2, 0.6 * sd[anchors], _KNEE),
        ),
        *[correlation] * (len(anchors) == 2),
        *[loading] * bool(len(free)),
        Parameter(
            "noise_sd",
            log_normal(0.5 * sd[seen], 0.5),
            "sd of the shock to GPA or a subject, points",
            ("group", "measure"),
            transform=Power(2, 0.5 * sd[seen], _KNEE),
        ),
        Parameter(
            "learning_mean",
            normal(0, score_sd / 3),
            "mean gain before an attempt, points of placement score",
            ("group", "before_attempt"),
        ),
        Parameter(
            "learning_var",
            prior("Exponential", lam=4 / score_sd**2),
            "variance of that gain, squared points",
            ("group", "before_attempt"),
        ),
        *_motives(takers),
        *mixtures.shares(options.n_types),
        *(takers.schooling.parameters() if takers.schooling else []),
    ]


def _motives(takers: Takers) -> list[Parameter]:
    """A pass is worth many times the difference between the seats that one student might get."""
    options, seats = takers.options, takers.options.pass_mark is None
    about = "scale of the logistic shock to the value of retaking, utility"
    whim = Parameter("whim_scale", log_normal(0.02 if seats else 0.15, 0.7), about, ("group",))
    gap = 0.03 if seats else 0.2
    return [
        *[whim] * options.has_whims,
        *([_utility_weight(np.array(options.knots))] if seats else []),
        _retake_cost(takers) if seats else _cost_of_another_try(),
        *mixtures.ordered_effects("type_cost", options.n_types, gap, "extra cost, utility"),
    ]


def _cost_of_another_try() -> Parameter:
    """The data speak of the log-odds of retaking, here for someone to whom a try is worth half."""

    def cost(log_odds: Tensor, earlier: Tensors) -> Tensor:
        return 0.5 - earlier["whim_scale"][:, None] * log_odds

    link = Link("log_odds", _COST_DIMS, cost, optional=True)
    return Parameter("retake_cost", normal(1, 2), _COST, _COST_DIMS, link)


def _utility_weight(knots: Array) -> Parameter:
    """The softmax of a Matern-5/2 process over the knots, whose length is a quarter of their span.

    The normal cdfs overlap, so weights that zigzag give much the same utility as smooth ones. A
    prior that allowed them would add only long, curved ridges to the posterior.
    """
    distance = np.sqrt(5) * np.abs(knots[:, None] - knots) / (np.ptp(knots) / 4)
    correlation = (1 + distance + distance**2 / 3) * np.exp(-distance)
    variances, axes = np.linalg.eigh(correlation)
    root = axes * np.sqrt(variances.clip(0)) @ axes.T

    def weights(shock: Tensor, earlier: Tensors) -> Tensor:
        odds = pt.exp(shock @ runtime(root, keep_shape=True))
        return odds / odds.sum(axis=-1, keepdims=True)

    about, dims = "utility gained around a knot, under today's cut-offs", ("group", "knot")
    return Parameter("utility_weight", normal(0, 1.5), about, dims, Link("shock", dims, weights))


def _retake_cost(takers: Takers) -> Parameter:
    """The prior is on the whole cost of a year's wait, impatience included, in points of score.

    Behaviour is the same if utility is stretched, or if it is raised and the cost falls by the
    interest on the rise. Only the worst and best seats rule those out, and few students are near
    either. So the data speak of

        points = (cost + (1 - discount) * utility) / marginal utility,

    with both utilities averaged over those who came back after that attempt.
    """
    options, sd = takers.options, takers.score_sd
    shape = len(options.groups), options.top_attempt - 1
    level, slope = np.empty((2, *shape, len(options.knots)))
    for g, t in np.ndindex(shape):
        back = (takers.group == g) & (takers.attempt == t + 2)
        # How many were sampled says whether they are enough, whatever their weights.
        if np.count_nonzero(takers.weight[back]) < _FEWEST_TO_AVERAGE:
            back[:] = True
        scores, weight = takers.score[back, None], takers.weight[back]
        cdfs = stats.norm(options.knots, options.bandwidth)
        level[g, t] = np.average(cdfs.cdf(scores), axis=0, weights=weight)
        slope[g, t] = np.average(cdfs.pdf(scores), axis=0, weights=weight)

    def cost(points: Tensor, earlier: Tensors) -> Tensor:
        interest = runtime((1 - options.discount) * level, keep_shape=True)
        by_knot = points[:, :, None] * runtime(slope, keep_shape=True) - interest
        return (by_knot * earlier["utility_weight"][:, None, :]).sum(axis=-1)

    link = Link("points", _COST_DIMS, cost, optional=True)
    return Parameter("retake_cost", normal(sd / 4, sd / 4), _COST, _COST_DIMS, link)
