"""The manual as a site: `./run docs`."""

import logging
from functools import partial

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

from bayesedu import __version__

# The theme turns on logging for every library.
for library in "arviz", "pytensor":
    logging.getLogger(library).setLevel(logging.WARNING)

project = "bayesedu"
release = __version__
copyright = "the bayesedu developers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = "bayesedu"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_math_renderer = "mathml"


def setup(app: Sphinx) -> None:
    """Write equations as MathML, so that the manual needs no network."""

    def visit(display: str, writer: HTML5Translator, node: nodes.Element) -> None:
        writer.body.append(convert(node.astext(), display=display))
        raise nodes.SkipNode

    inline, block = ((partial(visit, display), None) for display in ("inline", "block"))
    app.add_html_math_renderer("mathml", inline, block)
