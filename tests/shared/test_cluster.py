"""Work on a local cluster of worker processes, on loopback."""

import os
from dataclasses import dataclass
from pathlib import Path

import pytest

import bayesedu as be
from bayesedu.inference.checkpoint import Checkpoint
from tests.toy import Toy, Tutoring

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::bayesedu.FitWarning")


@dataclass(frozen=True)
class Fatal(Tutoring):
    """Kills the first process that solves its tenth draw, and leaves `marker` to say so."""

    marker: str = ""


class Fragile(Toy):
    solved = 0

    def _solve(self, params, policy, baseline, seed):
        if isinstance(policy, Fatal):
            Fragile.solved += 1
            if Fragile.solved == 10 and not Path(policy.marker).exists():
                Path(policy.marker).touch()
                os._exit(1)
        return super()._solve(params, policy, baseline, seed)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as connected,
    ):
        yield connected


def test_chains_on_workers_equal_local_ones(client, tmp_path):
    settings = {"draws": 30, "tune": 30, "chains": 2, "seed": 3, "progress": False}
    remote = Toy.example().fit(client=client, checkpoint=tmp_path / "kept", **settings)
    local = Toy.example().fit(**settings)
    assert remote.idata["posterior"].to_dataset().equals(local.idata["posterior"].to_dataset())
    assert [len(chain) for chain in Checkpoint(tmp_path / "kept", {}, None).chains] == [30, 30]


def test_a_comparison_survives_the_loss_of_a_worker(client, toy_fit, tmp_path):
    fit = be.Fit(Fragile.example(), toy_fit.idata)
    marker = tmp_path / "died"
    remote = fit.compare(
        {"help": Fatal(marker=str(marker))}, "male", 100, client=client, progress=False
    )
    assert marker.exists()
    local = toy_fit.compare({"help": Tutoring()}, "male", 100, progress=False)
    assert remote.levels.equals(local.levels)
    assert remote.simulation_error.equals(local.simulation_error)


def test_an_address_is_not_a_client(toy_fit):
    with pytest.raises(be.DataError, match=r"must be a dask\.distributed\.Client"):
        toy_fit.compare(client="a scheduler")


def test_replications_on_workers_equal_local_ones(client):
    settings = {"method": "laplace", "draws": 50, "seed": 1, "progress": False}
    model = Toy(Toy.example(60).data)
    remote = be.calibrate(model, 3, client=client, **settings)
    assert remote.ranks.equals(be.calibrate(model, 3, **settings).ranks)
    assert remote.ranks["parameter"].notna().all(axis=None)
