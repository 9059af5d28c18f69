"""The Op in compiled graphs and in PyMC models."""

import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

from bayesedu.errors import DataError
from bayesedu.inference import posterior
from bayesedu.ops.bellman import bellman
from tests.bellman.reference import random_problem, value_iteration, with_gradients

UTILITY, TRANSITION = random_problem(np.random.default_rng(3), 6, 2, density=0.3)
COUNTS = np.round(30 * softmax(value_iteration(UTILITY, TRANSITION, 0.9), axis=1))


def test_a_compiled_graph_agrees_with_the_kernels_and_names_a_fault():
    discount, horizon = pt.dscalar(), 3
    values = bellman(UTILITY, TRANSITION, discount, horizon)
    weights = np.random.default_rng(0).standard_normal(values.type.shape)
    outputs = [values, pt.grad(None, discount, known_grads={values: pt.as_tensor(weights)})]
    discount, outputs = pickle.loads(pickle.dumps((discount, outputs)))
    compiled = pytensor.function([discount], outputs, mode="NUMBA")
    expected = with_gradients(lambda d: bellman(UTILITY, TRANSITION, d, horizon), 0.9)(0.9, weights)
    for found, wanted in zip(compiled(0.9), expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-12)
    with pytest.raises(DataError, match=r"discount is 1\.5"):
        compiled(1.5)


def careless_model():
    """Its prior lets the discount factor leave its range."""
    with pm.Model() as model:
        values = bellman(UTILITY, TRANSITION, pm.Normal("discount", 0.9, 0.3))
        chance = pt.sigmoid(values[:, 1] - values[:, 0])
        pm.Binomial("chosen", COUNTS.sum(axis=1), chance, observed=COUNTS[:, 1])
    return model


def test_pymc_rejects_a_faulty_point_and_samples_on():
    with careless_model():
        step = pm.NUTS()
        trace = pm.sample(
            100, tune=100, chains=1, step=step, random_seed=0, quiet=True,
            compute_convergence_checks=False,
        )  # fmt: skip
    draws = trace["posterior"]["discount"]
    assert 0 <= draws.min() < 0.8 < draws.max() < 1
    assert trace["sample_stats"]["diverging"].any()


def test_our_sampler_counts_the_points_that_it_rejects():
    sampler = posterior.Sampler(draws=100, tune=50, chains=1, seed=0)
    trace = posterior.sample(
        careless_model(), sampler, posterior.Run(progress=False), posterior.Criteria()
    )
    assert trace["sample_stats"].attrs["rejected_points"] > 0
    assert trace["posterior"]["discount"].max() < 1
