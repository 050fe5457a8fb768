"""Charts as numbered figures of inline SVG."""

from outlast import plots
from outlast.report.markup import Html, join, tag
from outlast.report.svg import inline_svg
from outlast.v1.result_pb2 import Result
from outlast.v1.study_pb2 import Study

_WIDTH, _HEIGHT, _HALF = 7.2, 2.2, (3.5, 2.65)  # inches, about as printed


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
        chart = plots.chart(name, self._result, self._study, size=size)
        picture = tag("div", inline_svg(chart, name), role="img", **{"aria-label": caption})
        return tag("figure", picture, tag("figcaption", label, caption), id=f"figure-{name}")
