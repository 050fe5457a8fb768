"""A Matplotlib figure as SVG that can stand inside a page."""

import io
import re
import warnings

import matplotlib.style
from matplotlib.figure import Figure

from outlast.report.markup import Html

_LOWERED = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "−0123456789")


def inline_svg(figure: Figure, name: str) -> Html:
    """`name` must differ from that of any other chart on the page."""
    buffer = io.StringIO()
    # Text stays text, and a salt for each chart makes its ids repeatable and its own.
    settings = {"svg.fonttype": "none", "svg.hashsalt": name}
    with matplotlib.style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser has more fonts
        figure.savefig(buffer, format="svg")
    svg = buffer.getvalue()
    box = re.findall(r'viewBox="[^"]*"', svg)[0]
    body = svg[svg.index("</defs>") + len("</defs>") :]  # past the metadata and a global style
    body = re.sub(r'<g id="[^"]*"', "<g", body)
    body = re.sub(r"font-family: [^;\"]*;? ?", "", body)
    body = re.sub(r"(\d\.\d\d)\d+(?= [^<>]*\n)", r"\1", body)  # paths need no finer points
    # Few fonts have a matching set of superscript digits.
    body = re.sub(
        r"(?<=10)[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+(?=</text>)",
        lambda power: f'<tspan dy="-3" font-size="6">{power[0].translate(_LOWERED)}</tspan>',
        body,
    )
    return Html(f"<svg {box}>{body}")
