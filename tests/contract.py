"""Checks that every model must pass, for its own tests to call."""

import numpy as np
import pytensor.tensor as pt
import xarray as xr

import bayesedu as be
from bayesedu.core import mixtures
from bayesedu.core.fitting import attributes
from bayesedu.core.graph import draw_prior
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
