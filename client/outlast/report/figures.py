"""Charts as numbered figures of inline SVG."""

import io
import re
import warnings

import matplotlib.style

from outlast import plots
from outlast.report.markup import Html, join, tag
from outlast.v1.result_pb2 import Result
from outlast.v1.study_pb2 import Study

_WIDTH, _HEIGHT, _HALF = 7.2, 2.2, (3.5, 2.65)  # inches, about as printed
_LOWERED = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "−0123456789")


class Figures:
    def __init__(self, result: Result, study: Study) -> None:
        self._result, self._study = result, study
        self._available = plots.available(result)
        self._count = 0

    def row(self, height: float = _HEIGHT, **captions: str) -> Html:
        """Those of one or two charts that the result has data for, side by side."""
        names = [name for name in captions if name in self._available]
        size = _HALF if len(names) == 2 else (_WIDTH, height)
        figures = join(*(self._figure(name, captions[name], size) for name in names))
        return tag("div.pair", figures) if len(names) == 2 else figures

    def beside(self, other: Html, name: str, caption: str) -> Html:
        return tag("div.pair", other, self._figure(name, caption, _HALF))

    def _figure(self, name: str, caption: str, size: tuple[float, float]) -> Html:
        self._count += 1
        label = tag("b", f"Figure {self._count}. ")
        picture = tag("div", self._svg(name, size), role="img", **{"aria-label": caption})
        return tag("figure", picture, tag("figcaption", label, caption), id=f"figure-{name}")

    def _svg(self, name: str, size: tuple[float, float]) -> Html:
        buffer = io.StringIO()
        # Text stays text, and a salt for each chart makes its ids repeatable and its own.
        settings = {"svg.fonttype": "none", "svg.hashsalt": name}
        figure = plots.chart(name, self._result, self._study, size=size)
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
