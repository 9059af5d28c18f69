import os
import subprocess
import sys

PROGRAM = """
import hashlib, warnings
import bayesedu as be
warnings.simplefilter("ignore")
fit = be.Retention(be.Retention.example(150).data, tested_grades=(12,), skill_returns=(0.1,)).fit(
    draws=4, tune=20, chains=1, seed=1, progress=False
)
print(hashlib.sha256(fit.idata["sample_stats"]["lp"].values.tobytes()).hexdigest())
"""


def test_a_seed_gives_the_same_draws_in_the_run_that_compiles(tmp_path):
    """Retention's kernels call each other, which is where the rounding could differ."""
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    cold, warm = (
        subprocess.check_output([sys.executable, "-c", PROGRAM], env=variables) for _ in range(2)
    )
    assert list(tmp_path.rglob("*.nbc"))
    assert cold == warm
