"""Markdown cells as HTML."""

from functools import cache
from html import escape
from typing import Any

from markdown_it import MarkdownIt
from mdit_py_plugins.amsmath import amsmath_plugin
from mdit_py_plugins.dollarmath import dollarmath_plugin

from saekit.reports.rendering.mathml import to_mathml


def markdown_html(source: str) -> str:
    """Render Markdown much as JupyterLab does: with tables, HTML and formulas."""
    return _parser().render(source)


def code_html(source: str, language: str) -> str:
    """A block of code. Each format colours it in its own way."""
    return f'<pre class="sae-code" data-language="{escape(language)}">{escape(source)}</pre>'


@cache
def _parser() -> MarkdownIt:
    parser = MarkdownIt("commonmark").enable(["table", "strikethrough"])
    # Without spaces or digits beside the dollars, "$5 or $10" stays text.
    parser.use(dollarmath_plugin, allow_space=False, allow_digits=False, double_inline=True)
    parser.use(amsmath_plugin)
    parser.add_render_rule("math_inline", _inline_formula)
    for rule in ("math_inline_double", "math_block", "math_block_label", "amsmath"):
        parser.add_render_rule(rule, _displayed_formula)
    parser.add_render_rule("fence", _fence)
    return parser


def _inline_formula(renderer: Any, tokens: Any, index: int, *context: Any) -> str:
    return to_mathml(tokens[index].content, display=False)


def _displayed_formula(renderer: Any, tokens: Any, index: int, *context: Any) -> str:
    return to_mathml(tokens[index].content, display=True)


def _fence(renderer: Any, tokens: Any, index: int, *context: Any) -> str:
    language = (tokens[index].info.split() or [""])[0]
    return code_html(tokens[index].content.rstrip("\n"), language)
