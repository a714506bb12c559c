"""Equations as SVG, drawn when the site is built. The usual MathJax would be loaded from the network."""

import re

import ziamath
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

# With these, every glyph is a plain path, and the equations of a page share no identifier.
ziamath.config.svg2, ziamath.config.precision = False, 2
_LOG, _TALLEST = logging.getLogger(__name__), 150
_TAG = re.compile(r"\\tag\{(\w+)\}")
_SUBSCRIPT = re.compile(r"_([A-Za-zτ]{1,2})(?![A-Za-z])")


def _drawn(translator: HTML5Translator, node: nodes.Element) -> None:
    """The parts between `\\qquad` are drawn apart, so that a narrow screen can break the line there."""
    parts = []
    for latex in _TAG.sub("", node.astext()).split(r"\qquad"):
        math = ziamath.Latex(latex.strip(), size=18, color="currentColor")
        if unknown := re.search(r"\\\w+", math.mathmlstr()):
            _LOG.warning("unknown LaTeX %s", unknown[0], location=node)
        if math.getsize()[1] > _TALLEST:
            _LOG.warning("brackets have grown without end: leave out a \\left", location=node)
        depth = sum(map(float, math.svgxml().attrib["viewBox"].split()[1::2]))
        svg = math.svg().replace("<svg", f'<svg style="vertical-align: {-depth:.1f}px"', 1)
        parts.append(f'<span role="img" aria-label="{translator.attval(latex)}">{svg}</span>')
    tags = "".join(f'<span class="tag">({tag})</span>' for tag in _TAG.findall(node.astext()))
    translator.body.append(f'<div class="equation"><div>{"".join(parts)}</div>{tags}</div>')
    raise nodes.SkipNode


def _lower_subscripts(app: Sphinx, page: nodes.document, name: str) -> None:
    """The derivation's prose writes p_r, which reads well in a plain file. Elsewhere such names are keys."""
    for text in [*page.findall(nodes.Text)] if name == "method" else ():
        if not isinstance(text.parent, nodes.literal | nodes.math_block):
            parts = enumerate(_SUBSCRIPT.split(text.astext()))
            text.parent.replace(text, [nodes.subscript(x, x) if i % 2 else nodes.Text(x) for i, x in parts])


def setup(app: Sphinx) -> None:
    app.connect("doctree-resolved", _lower_subscripts)
    app.add_html_math_renderer("svg", (_drawn, None), (_drawn, None))
