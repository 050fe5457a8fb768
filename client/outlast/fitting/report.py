"""A fitted distribution as one self-contained HTML page."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from outlast.errors import InvalidInput
from outlast.fitting import distribution_block
from outlast.fitting.block import Fit, Source
from outlast.fitting.measurements import Measurements
from outlast.fitting.probability_paper import paper_for, probability_plot
from outlast.report.document import document, masthead_of, sections
from outlast.report.markup import Html, join, table, tag
from outlast.report.svg import inline_svg
from outlast.v1 import fit_pb2
from outlast.version import __version__


def write_report(
    path: str | os.PathLike[str],
    fit: Fit,
    response: fit_pb2.FitDistributionResponse,
    found: Measurements,
    source: Source,
    periods: Sequence[float],
) -> None:
    title = f"{fit.name}: {distribution_block.family_of(response.candidates[0])}"
    counted_in = "years" if found.years else "values"
    candidates = join(
        tag("p", " ".join([f"Fitted to {source.description}.", *source.remarks])),
        _figure(response, found),
        _table(distribution_block.candidate_rows(response)),
        tag("p.note", "A delta BIC under 2 is about as good; p under 0.05 is a poor fit."),
    )
    levels = _table(distribution_block.return_level_rows(response, periods))
    predictive = _table(distribution_block.predictive_rows(response))
    warnings = tag("ul.warnings", *(tag("li", warning) for warning in fit.warnings))
    content = sections(
        candidates=("The data and the candidates", candidates),
        levels=(f"Levels exceeded once in so many {counted_in}", levels),
        predictive=("Allowing for estimated parameters", predictive),
        warnings=("Warnings", warnings if fit.warnings else Html()),
        block=("For the study", tag("pre", re.sub(r"(?m)^#.*\n", "", fit.toml))),
    )
    page = document(title, masthead_of("Fit to measurements", f"Outlast {__version__}"), content)
    try:
        Path(path).write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise InvalidInput.at("report", f"cannot write {path}: {error.strerror}") from None


def _table(rows: Sequence[Sequence[str]]) -> Html:
    return table(rows[0], rows[1:]) if rows else Html()


def _figure(response: fit_pb2.FitDistributionResponse, found: Measurements) -> Html:
    caption = (
        f"The data on {paper_for(response).name} paper. Where the candidates part, the data no "
        "longer tell them apart, and that is where a small Pf is decided."
    )
    if any(one.return_levels for one in response.candidates):
        caption += " Bars are the 95% intervals of the return levels."
    if found.lower_bounds or found.upper_bounds:
        caption += " The points' positions allow for the censored values, marked at the edge."
    picture = inline_svg(probability_plot(response, found), "fit")
    return tag(
        "figure",
        tag("div", picture, role="img", **{"aria-label": caption}),
        tag("figcaption", caption),
    )
