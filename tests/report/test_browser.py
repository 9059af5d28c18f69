"""In a real browser, markup in a label is shown as text, and the page fits a phone."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

from bayesedu.analysis.reporting import write_page
from tests.report.planted import MARKUP

CHROMIUM = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
WIDTHS = 360, 1200

# The report runs no script, so a page around it takes the measurements.
MEASURE = """<script>onload = () => {
  const facts = [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => {
    page.querySelectorAll("details").forEach(part => part.open = true);
    return {
      title: page.title,
      policy: page.querySelector("h3").innerText,
      text: page.body.innerText,
      scripts: page.scripts.length,
      images: [...page.images].map(image => image.naturalWidth > 0),
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    };
  });
  document.body.textContent = JSON.stringify(facts);
}</script>"""

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="there is no Chromium on PATH")


def test_the_report_in_a_browser(planted, tmp_path):
    write_page(planted.fit.idata, tmp_path / "report.html", planted.comparison, planted.check)
    page = html.escape((tmp_path / "report.html").read_text("utf-8"))
    frames = "".join(f'<iframe width="{width}" srcdoc="{page}"></iframe>' for width in WIDTHS)
    outer = tmp_path / "outer.html"
    outer.write_text(f'<!DOCTYPE html><meta charset="utf-8">{MEASURE}<body>{frames}', "utf-8")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    profile = f"--user-data-dir={tmp_path / 'profile'}"
    command = [CHROMIUM, *FLAGS, *as_root, profile, "--dump-dom", outer.as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=180, check=True)
    measured = json.loads(html.unescape(re.search("<body>(.*)</body>", dom.stdout, re.S)[1]))

    assert len(measured) == len(WIDTHS)
    for facts in measured:
        assert facts["policy"] == MARKUP
        assert f"area[T.{MARKUP}]" in facts["text"]
        assert (facts["title"], facts["scripts"]) == ("Toy model: report", 0)
        assert facts["images"] == [True]
        assert facts["overflow"] == 0
