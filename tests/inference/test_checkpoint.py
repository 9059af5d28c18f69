import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import bayesedu as be
from bayesedu.inference.checkpoint import Checkpoint
from tests.toy import Toy

pytestmark = pytest.mark.filterwarnings("ignore::bayesedu.FitWarning")

SETTINGS = {"draws": 1000, "tune": 100, "chains": 2, "progress": False}
QUICK = {"draws": 10, "tune": 20, "chains": 1, "progress": False}
SCRIPT = f"""
import signal, sys
from bayesedu.inference import chain
from tests.toy import Toy
# A test run in a shell's background would pass on its deafness to Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)
chain.SECONDS_BETWEEN_REPORTS = 0.1
Toy.example().fit(seed=1, checkpoint=sys.argv[1], **{SETTINGS})
"""


def chains_in(path):
    return Checkpoint(path, {}, None).chains if path.exists() else []


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGINT])
def test_an_interrupted_fit_continues_and_converges(tmp_path, blow):
    path = tmp_path / "fit.checkpoint"
    process = subprocess.Popen([sys.executable, "-c", SCRIPT, path], cwd=Path(__file__).parents[2])
    try:
        while process.poll() is None and not any(len(c) > 60 for c in chains_in(path)):
            time.sleep(0.05)
        process.send_signal(blow)
        assert process.wait(60) != 0
    finally:
        process.kill()
    kept = chains_in(path)
    assert 0 < sum(map(len, kept)) < 2000

    fit = Toy.example().fit(checkpoint=path, **SETTINGS)
    assert fit.diagnose().ok
    whole = Toy.example().fit(seed=1, **SETTINGS)
    assert fit.idata["posterior"].to_dataset().equals(whole.idata["posterior"].to_dataset())


def test_a_checkpoint_changes_no_draw_and_serves_only_its_own_fit(tmp_path):
    path, model = tmp_path / "fit.checkpoint", Toy.example()
    first = model.fit(seed=1, checkpoint=path, **QUICK).idata["posterior"].to_dataset()
    assert first.equals(model.fit(seed=1, **QUICK).idata["posterior"].to_dataset())
    others = {
        "data": (Toy.example(seed=1), {}),
        "options": (Toy(model.data), {}),
        "priors": (Toy(model.data, covariates="male + income", priors={"score_sd": 8}), {}),
        "seed": (model, {"seed": 2}),
        "sampler settings": (model, {"draws": 11}),
    }
    for difference, (other, settings) in others.items():
        with pytest.raises(be.DataError, match=f"differs in its .*{difference}"):
            other.fit(checkpoint=path, **QUICK | settings)


def test_a_file_that_is_no_checkpoint_is_left_alone(tmp_path):
    path = tmp_path / "grades.csv"
    path.write_text("student,score\n")
    with pytest.raises(be.DataError, match="is not a checkpoint"):
        Toy.example().fit(checkpoint=path, **QUICK)
    assert path.read_text() == "student,score\n"


def test_an_unwritable_checkpoint_is_found_before_anything_compiles(tmp_path):
    (tmp_path / "file").touch()
    model = Toy.example()
    with pytest.raises(be.BayesEduError, match="Cannot write"):
        model.fit(checkpoint=tmp_path / "file" / "fit.checkpoint")
    assert "pymc_model" not in vars(model)
