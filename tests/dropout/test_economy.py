"""Utility is written once, and the contributors' guide changes it in one line."""

import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import bayesedu as be
from bayesedu.dropout import economy
from tests.dropout.cohorts import survey, transcripts
from tests.test_manual import ROOT, code_blocks

GUIDE = ROOT / "docs/contributing.md"
# Python reads the changed text in place of the file, which other tests are using.
WITH_THE_CHANGE = """
import sys
from importlib.machinery import SourceFileLoader as Loader

usual, text = Loader.get_code, sys.stdin.read()
Loader.get_code = lambda self, name: (
    compile(text, self.path, "exec") if name == "bayesedu.dropout.economy" else usual(self, name)
)
"""
ON_TRANSCRIPTS_TOO = """
from tests.dropout.cohorts import BAYESIAN, transcripts

assert np.isfinite([value, *gradient]).all()
BAYESIAN["utility_curve"] = -0.3
other, truth = transcripts(40)
without = truth | {"utility_curve": 0}
assert other.outcomes(truth)["graduation"] < other.outcomes(without)["graduation"]
assert_gradient_matches_differences(other, [truth])
print(float(model.log_likelihood(flat).sum()))
"""


def test_the_guides_change_adds_a_term_with_its_derivative():
    (diff,) = re.findall(r"```diff\n(.*?)```", GUIDE.read_text("utf-8"), re.DOTALL)
    _, name, _, before, added = diff.splitlines()
    assert Path(economy.__file__).as_posix().endswith(name.removeprefix("+++ b"))
    source = Path(economy.__file__).read_text("utf-8")
    changed = source.replace(before[1:], f"{before[1:]}\n{added[1:]}")
    program = "\n".join([WITH_THE_CHANGE, *code_blocks(GUIDE), ON_TRANSCRIPTS_TOO])
    run = subprocess.run(
        [sys.executable, "-c", program], input=changed, cwd=ROOT, text=True, capture_output=True
    )
    assert run.returncode == 0, run.stderr
    today = be.Dropout.example(40).log_likelihood(be.Dropout.published()).sum()
    assert float(run.stdout.split()[-1]) == pytest.approx(float(today), rel=1e-12)


def test_a_term_that_is_not_linear_in_the_grade_is_refused(monkeypatch):
    curved = economy.Term("a squared grade", lambda now: now.grade**2)
    monkeypatch.setitem(economy.UTILITY, "utility_curve", curved)
    with pytest.raises(TypeError, match="linear in the grade"):
        economy.by_grade(np.array([2.0, 3.0]))


@pytest.mark.parametrize(
    ("beliefs", "cohort", "policy"),
    [
        ("bayesian", transcripts, be.dropout.Stipend(1000, 3.0)),
        ("survey", survey, be.dropout.NoEnjoymentChannel()),
    ],
)
def test_an_adjoint_refuses_a_policy_that_it_does_not_cover(beliefs, cohort, policy, monkeypatch):
    caller = import_module(f"bayesedu.dropout.{beliefs}.beliefs")
    (model, truth), kernels, calls = cohort(20), caller.solve, []

    def solve(*arguments):
        calls.append((*arguments, kernels.solve(*arguments)))
        return calls[-1][-1]

    def adjoint_under(policy):
        model.outcomes(truth, policy)
        params, data, results = calls[-1]
        return kernels.solve_adjoint(params, data, results, (np.ones_like(results[0]),))

    monkeypatch.setattr(caller, "solve", SimpleNamespace(**vars(kernels) | {"solve": solve}))
    assert adjoint_under(None)[0].any()
    with pytest.raises(NotImplementedError, match="no gradient"):
        adjoint_under(policy)
