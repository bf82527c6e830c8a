"""Typeset formulas as MathML while the manual is built, so that reading it needs no script and no network."""

import re

from docutils import nodes
from docutils.utils.math import MathError
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.util import logging

logger = logging.getLogger(__name__)


def to_mathml(latex, displayed):
    """Return the MathML of a formula, or raise MathError."""
    if re.search(r"frac\s*[^\s{]", latex):  # Docutils would take the 12 of frac12 as the numerator.
        raise MathError("a fraction needs braces around both of its parts")
    mathml = tex2mathml(latex, as_block=displayed)
    # Browsers stretch these signs and put space around them, which TeX does not.
    return re.sub(r"<mo[^>]*>([‖|/.⌈⌉])</mo>", r'<mo stretchy="false" lspace="0" rspace="0">\1</mo>', mathml)


def write_formula(translator, node):
    """Write a formula to the page, or warn if its LaTeX cannot be read."""
    displayed = isinstance(node, nodes.math_block)
    try:
        formula = to_mathml(node.astext(), displayed)
    except MathError as error:
        logger.warning("%s in the formula %s", error, node.astext(), location=node)
    else:
        translator.body.append(f'<div class="formula">{formula}</div>' if displayed else formula)
    raise nodes.SkipNode


def setup(app):
    """Offer the renderer "mathml" to Sphinx."""
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
