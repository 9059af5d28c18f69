"""Runs the replications of a calibration, here or on a cluster, keeping each as it ends."""

import json
import secrets
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

from bayesedu.analysis.calibration.replication import Design, draw_tasks, replicate
from bayesedu.analysis.calibration.result import Calibration
from bayesedu.analysis.fitting import StructuralModel
from bayesedu.analysis.sampling import check_free, identity
from bayesedu.definition.policy import Policies, describe, resolve_all
from bayesedu.errors import DataError
from bayesedu.inference.checkpoint import check_identity, damaged
from bayesedu.inference.posterior import Method, Sampler
from bayesedu.tools.arguments import checked
from bayesedu.tools.cluster import Client, check_client, cluster_map, share
from bayesedu.tools.files import PathLike, check_writable, replacing
from bayesedu.tools.progress import stage


def calibrate(
    model: StructuralModel,
    replications: int = 100,
    *,
    policies: Policies = None,
    ranked: int = 50,
    draws: int | None = 200,
    tune: int = Sampler.tune,
    chains: int = 2,
    seed: int | None = None,
    method: Method = "nuts",
    target_accept: float | None = None,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    client: Client = None,
) -> Calibration:
    """Test a model's intervals by simulation-based calibration (Talts et al. 2018).

    Each replication draws parameters from the priors, simulates a table for the model's students,
    fits it, and ranks the true parameters and policy effects among the posterior draws. If the
    simulator, the likelihood and the sampler agree, every rank is uniform.

    Parameters
    ----------
    model
        Any model. Its table gives the students, and sets the default priors once for all fits.
    replications
        How many tables to simulate and fit.
    policies
        As in `Fit.compare`. By default, `model.policies`.
    ranked
        Among how many evenly spaced draws the truth is ranked. Each is solved under every policy.
    draws, tune, chains, method, target_accept
        Of each fit, as in `fit`.
    seed
        Makes the result repeatable. NUTS and Laplace get the same tables from the same seed.
    progress
        Whether to show progress.
    checkpoint
        A file that keeps each replication as it ends. The same call continues from it, and may
        ask for more replications.
    client
        A Dask client whose workers run the replications, giving what a local run would.
    """
    if not isinstance(model, StructuralModel):
        raise DataError(f"'model' must be a model, not {type(model).__name__}.")
    for name, count in ("replications", replications), ("ranked", ranked):
        if not isinstance(count, Integral) or count < 2:
            raise DataError(f"{name!r} cannot be {count!r}: it must be a whole number from 2.")
    progress = checked("progress", progress, "flag")
    check_client(client)
    check_free(model)
    sampler = Sampler(draws, tune, chains, seed, method, target_accept)
    chosen = {}
    if policies is not None or model.policies:
        chosen = resolve_all(policies, model.policies, model._policy_kinds)
    made_for = identity(model, sampler) | {
        "policies": {label: describe(policy) for label, policy in chosen.items()},
        "ranked draws": int(ranked),
    }
    ledger = _Ledger(checkpoint, made_for, sampler.seed)
    design = Design(model, chosen, replace(sampler, seed=None), int(ranked))
    tasks = draw_tasks(model, replications, ledger.seed)
    waiting = [k for k in range(replications) if k not in ledger.done]

    with stage("Calibrating", len(waiting), show=progress) as advance:

        def keep(finished: dict[int, Any]) -> None:
            ledger.add({waiting[position]: result for position, result in finished.items()})
            advance(len(finished))

        if client:
            cluster_map(client, replicate, share(client, design), [tasks[k] for k in waiting], keep)
        else:
            for position, k in enumerate(waiting):
                keep({position: replicate(design, tasks[k])})
    return Calibration._gather([ledger.done[k] for k in range(replications)])


class _Ledger:
    """The finished replications by number, and the JSON file that holds them if there is one."""

    def __init__(self, path: PathLike | None, made_for: dict[str, Any], seed: int | None) -> None:
        self._path, self._made_for = path, made_for
        self.seed = secrets.randbits(32) if seed is None else seed
        self.done: dict[int, Any] = {}
        if path is None:
            return
        check_writable(path)
        if Path(path).exists():
            try:
                kept = json.loads(Path(path).read_bytes())
                theirs, self.seed = dict(kept["identity"]), int(kept["seed"])
                self.done = {int(k): result for k, result in dict(kept["done"]).items()}
            except (OSError, KeyError, TypeError, ValueError):
                raise damaged(path) from None
            check_identity(path, made_for, seed, theirs, self.seed)

    def add(self, results: dict[int, Any]) -> None:
        self.done |= results
        if self._path is not None and results:
            contents = {"identity": self._made_for, "seed": self.seed, "done": self.done}
            with replacing(self._path) as partial:
                partial.write_text(json.dumps(contents), encoding="utf-8")
