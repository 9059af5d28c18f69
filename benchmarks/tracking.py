"""The tracking model's figures: `python -m benchmarks.tracking PART ...`.

`flows` reads the fit that `bayesedu fit models/tracking.toml` writes.
"""

import bayesedu as be
from benchmarks import harness


def nuts() -> None:
    """The default fit at the paper's size, with two types."""
    harness.timed_fit("Flanders, NUTS", be.Tracking.example(), be.Tracking.published())


def flows() -> None:
    """Draw the picture of flows for the docs."""
    fit = be.load("posteriors/tracking.nc")
    fit.model.plot_flows(fit, draws=4).savefig("docs/images/tracking_flows.png", dpi=90)


if __name__ == "__main__":
    harness.run_parts(nuts, flows)
