"""Checks that every model must pass, for its own tests to call."""

import warnings

import numpy as np
import pytensor.tensor as pt
import xarray as xr

import bayesedu as be
from bayesedu.analysis.sampling import attributes
from bayesedu.definition import mixtures
from bayesedu.definition.graph import draw_prior
from bayesedu.inference.posterior import Sampler
from bayesedu.ops.interpret import interpret


def prior_draws(model, count, seed=0):
    """Parameter values drawn from the model's priors."""
    draws = draw_prior(model.pymc_model, count, seed)
    return [{p.name: draws[p.name][k] for p in model._parameters} for k in range(count)]


def fit_at(model, params):
    """A fit whose posterior is the one point `params`."""
    params = model._read_params(params)
    posterior = xr.Dataset(
        {
            p.name: (("chain", "draw", *p.dims), params[p.name][None, None])
            for p in model._parameters
        },
        {"chain": [0], "draw": [0]},
    )
    tree = xr.DataTree.from_dict({"posterior": posterior})
    tree.attrs = attributes(model, Sampler(seed=1))
    return be.Fit(model, tree)


def rough_fit(model):
    """The normal approximation, which is enough to see where the truth lies."""
    with warnings.catch_warnings(action="ignore", category=be.FitWarning):
        return model.fit(method="laplace", draws=300, seed=0, progress=False)


def moments(fit, *names):
    """The posterior means and sds of these parameters, end to end."""
    posterior = fit.idata["posterior"]
    draws = np.hstack([posterior[n].values[0].reshape(posterior.sizes["draw"], -1) for n in names])
    return draws.mean(axis=0), draws.std(axis=0)


def assert_recovers(fit, truth, *effects):
    """All values are near the truth; and the posterior tells each of `effects` from zero."""
    truth = fit.model._read_params(truth)
    mean, sd = moments(fit, *truth)
    gap = np.abs(mean - np.concatenate([value.ravel() for value in truth.values()]))
    assert (gap <= 4 * sd + 1e-9).all(), np.round(gap / sd, 1)
    for name in effects:
        assert (np.abs(truth[name].ravel()) > 3 * moments(fit, name)[1]).any(), name


def assert_agrees_but_wider(thinned, full, *names):
    """A fit to some of the data differs from the full one only as its loss of precision allows."""
    (mean, sd), (full_mean, full_sd) = moments(thinned, *names), moments(full, *names)
    assert (np.abs(mean - full_mean) < 3 * sd).all()
    assert np.mean(sd / full_sd) > 1.05


def assert_score_has_mean_zero(model, params):
    """The simulator and the likelihood agree, if `model` holds a table drawn at `params`."""
    start, rng = model._read_params(params), np.random.default_rng(0)
    for name in sorted(start.keys() - {"type_share", "utility_weight"}):
        step = 1e-5 * (np.abs(start[name]) + 0.01) * rng.choice([-1, 1], start[name].shape)
        step *= start[name] != 0
        up, down = (model.log_likelihood(start | {name: start[name] + h}) for h in (step, -step))
        score = (up - down).values
        assert abs(score.mean()) <= 3.5 * score.std() / np.sqrt(len(score)), name


def assert_gradient_matches_differences(model, points, step=1e-6, rtol=1e-5):
    """Check the log-likelihood's gradient in each parameter block, along a random direction."""
    points = [model._read_params(point) for point in points]
    inputs = {k: pt.tensor(k, dtype="float64", shape=v.shape) for k, v in points[0].items()}
    total = mixtures.sum_out(model._log_joint(inputs), model._n_types).sum()
    variables = list(inputs.values())
    value = interpret(variables, [total])
    gradient = interpret(variables, pt.grad(total, variables, disconnected_inputs="ignore"))
    rng = np.random.default_rng(0)
    for point in points:
        (level,) = value(*point.values())
        assert np.isfinite(level)
        for name, exact in zip(point, gradient(*point.values()), strict=True):
            direction = rng.standard_normal(point[name].shape) * (np.abs(point[name]) + 0.01)
            up, down = (
                value(*{**point, name: np.asarray(point[name] + h * direction)}.values())[0]
                for h in (step, -step)
            )
            rounding = 1e-14 * abs(level) / step
            np.testing.assert_allclose(
                (exact * direction).sum(), (up - down) / (2 * step), rtol, rounding, err_msg=name
            )
