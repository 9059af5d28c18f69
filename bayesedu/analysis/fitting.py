"""The base of every model. It adds `fit`, and so joins a definition to its analysis."""

import json
import secrets
import warnings
from dataclasses import replace

from bayesedu.analysis.draws import each_draw, mean_draw
from bayesedu.analysis.fit import Fit
from bayesedu.analysis.pointwise import add_students
from bayesedu.analysis.sampling import attributes, check_free, identity, sample
from bayesedu.definition import graph
from bayesedu.definition.model import Model
from bayesedu.errors import FitWarning
from bayesedu.inference import posterior
from bayesedu.inference.checkpoint import Checkpoint
from bayesedu.inference.posterior import Method, Sampler
from bayesedu.tools.arguments import checked
from bayesedu.tools.cluster import Client, check_client
from bayesedu.tools.files import PathLike

_PRIOR_DRAWS = 1000


class StructuralModel(Model):
    """A model bound to a table. It holds no fitted state, and none of its methods changes it.

    Parameters
    ----------
    data
        A DataFrame, or the path of a file.
    columns
        Maps our column names to the ones in `data`.
    priors
        Maps a parameter's name to a PreliZ distribution, or to a number that fixes it.
    **options
        The model's own options; and for every model, `weights`, the column of sampling weights,
        and `missing_covariates`, which is "refuse", "drop" or "indicator".

    Attributes
    ----------
    data
        The checked table, sorted by student. `data.attrs["note"]` is printed with every result.
    options
        Every option, defaults included.
    left_out
        The students who are in the input but not in `data`, each with the `cause`.
    """

    def fit(
        self,
        *,
        draws: int | None = None,
        tune: int = Sampler.tune,
        chains: int = Sampler.chains,
        seed: int | None = None,
        method: Method = "nuts",
        target_accept: float | None = None,
        progress: bool = True,
        checkpoint: PathLike | None = None,
        client: Client = None,
    ) -> Fit:
        """Draw from the posterior, and warn if the diagnostics fail.

        Parameters
        ----------
        draws
            Draws per chain. By default NUTS takes 250, and more, up to 2,000, while R-hat or an
            effective sample size falls short. Laplace takes 1,000, as one chain.
        tune
            Warm-up iterations per chain, at most.
        chains
            The number of chains, which run as threads.
        seed
            Makes the fit repeatable. One is chosen, and stored, if none is given.
        method
            "nuts"; "hmc", which is as exact, needs fewer gradients when there are many students,
            and hands over to NUTS if it mixes badly; or "laplace" for the quick,
            importance-resampled normal approximation.
        target_accept
            Nearer one, steps are smaller and diverge less. By default 0.8; and unless `draws` is
            given, chains that diverge start again at 0.95 and then at 0.99.
        progress
            Whether to show progress.
        checkpoint
            A file in which the chains are kept as they run. The same call continues from it.
        client
            A Dask client whose workers run the chains, giving the draws that a local run would.
        """
        sampler = Sampler(draws, tune, chains, seed, method, target_accept)
        progress = checked("progress", progress, "flag")
        check_client(client)
        check_free(self)
        kept = None
        if checkpoint is not None:
            kept = Checkpoint(checkpoint, identity(self, sampler), sampler.seed)
        seed = kept.seed if kept else sampler.seed
        sampler = replace(sampler, seed=secrets.randbits(32) if seed is None else seed)
        if kept:
            kept.seed = sampler.seed
        idata = sample(self, sampler, posterior.Run(progress, kept, client))
        prior = graph.draw_prior(self.pymc_model, _PRIOR_DRAWS, sampler.seed)
        idata["prior"] = posterior.labelled(self.pymc_model, {k: v[None] for k, v in prior.items()})
        add_students(idata, self, progress)
        idata.attrs = attributes(self, sampler)
        if doubts := self._doubts(mean_draw(each_draw(self, idata["posterior"].to_dataset()))):
            idata.attrs["doubts"] = json.dumps(doubts)
        fit = Fit(self, idata)
        diagnosis = fit.diagnose()
        if not diagnosis.ok:
            warnings.warn(str(diagnosis), FitWarning, stacklevel=2)
        return fit
