"""Every built-in model keeps the same public contract."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest

import bayesedu as be
from bayesedu import catalog
from bayesedu.definition.policy import describe, resolve
from bayesedu.ops.bridge import AdjointOp, SolverOp
from tests.contract import fit_at


@pytest.fixture(scope="module", params=catalog.model_names())
def model(request):
    cls = catalog.model_class(request.param)
    assert getattr(be, cls.__name__) is cls
    assert cls.__name__ in be.__all__
    return cls.example(n=400, seed=1)


def test_printing_shows_the_size_the_options_and_every_prior(model):
    text = repr(model)
    assert "400 students" in text
    assert "Synthetic" in text
    assert all(name in text for name in [*vars(model.options), *model.published()])


def test_an_unknown_option_lists_the_valid_ones(model):
    with pytest.raises(be.DataError, match=r"Unknown option 'typs'.*Valid: "):
        type(model)(model.data, typs=2)


def test_the_model_is_rebuilt_whole_from_its_table_and_settings(model):
    rebuilt = pickle.loads(pickle.dumps(model))
    assert repr(rebuilt) == repr(model)
    pd.testing.assert_frame_equal(rebuilt.data, model.data)
    assert rebuilt.log_likelihood(model.published()).equals(model.log_likelihood(model.published()))


def test_a_simulated_table_is_seeded_and_in_the_input_layout(model):
    first, again, other = (model.simulate(model.published(), seed=seed) for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)
    refit = type(model)(first, **model.options.to_dict())
    values = refit.log_likelihood(model.published())
    assert values.sizes == {"student": 400}
    assert np.isfinite(values).all()


def test_the_graph_has_one_observed_distribution_and_no_potential(model):
    graph = model.pymc_model
    assert [variable.name for variable in graph.observed_RVs] == ["history"]
    assert not graph.potentials
    assert all(v.ndim == len(graph.named_vars_to_dims.get(v.name, ())) for v in graph.free_RVs)


def test_no_op_falls_back_to_object_mode(model):
    """PyTensor warns of a fallback as it links the graph, and the warning is an error here."""
    graph = model.pymc_model
    logp = graph.logp()
    function = pytensor.function(
        graph.value_vars, [logp, *pt.grad(logp, graph.value_vars)], mode="NUMBA"
    )
    kinds = {type(node.op) for node in function.maker.fgraph.apply_nodes}
    assert {SolverOp, AdjointOp} <= kinds


def test_policies_are_frozen_values_that_travel_as_json(model):
    for policy in model.policies.values():
        assert dataclasses.is_dataclass(policy)
        assert resolve(describe(policy), {}, model._policy_kinds) == policy
        with pytest.raises(dataclasses.FrozenInstanceError):
            policy.anything = 1


def test_a_saved_fit_gives_identical_comparisons(model, tmp_path):
    policies = {"first": next(iter(model.policies.values())), "nothing": None}
    fit = fit_at(model, model.published())
    fit.save(tmp_path / "fit.nc")
    before, after = (
        f.compare(policies, progress=False) for f in (fit, be.load(tmp_path / "fit.nc"))
    )
    assert after.levels.identical(before.levels)
    assert all(
        (effect.fillna(0) == 0).all() for effect in after.effects.sel(policy="nothing").values()
    )
    assert after.summary()["effect"].abs().max() > 0
