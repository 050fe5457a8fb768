"""The whole page, and the summary that a notebook shows."""

import os
from pathlib import Path

from outlast.report.decision import decision
from outlast.report.document import document, masthead_of, sections, styles
from outlast.report.markup import Html, facts, join, tag
from outlast.v1.result_pb2 import Result
from outlast.v1.study_pb2 import Study


def write_report(
    path: str | os.PathLike[str],
    result: Result,
    study: Study,
    *,
    study_text: str,
    command: str = "",
    job_id: str = "",
) -> None:
    """Write one self-contained page. `study_text` is the study as TOML, after any overrides."""
    # These load Matplotlib, which a notebook's summary has no need of.
    from outlast.report.figures import Figures
    from outlast.report.inputs import inputs, what_is_known, what_would_change_it
    from outlast.report.sections import Sections

    body = Sections(result, study, Figures(result, study))
    parts = {
        "decision": ("Decision", decision(result, study)),
        "known": ("What is known of the structure", what_is_known(result, study)),
        "time": ("Reliability over time", body.over_time()),
        "modes": ("Failure modes", body.failure_modes()),
        "cost": ("Cost", body.cost()),
        "search": ("The search for the design", body.search()),
        "front": ("Cost against risk", body.front()),
        "sweep": ("Effect of the discount rate", body.sweep()),
        "inputs": ("Uncertain inputs", inputs(result, study, body.figures)),
        "changes": ("What would change the answer", what_would_change_it(result)),
        "convergence": ("Convergence", body.convergence()),
        "warnings": ("Warnings", body.warnings()),
        "repeat": ("Repeating this run", _repeating(result, study, study_text, command, job_id)),
    }
    kind = "Design optimization" if result.optimizer else "Reliability analysis"
    masthead = masthead_of(kind, f"Outlast {result.version}")
    page = document(study.title or kind, masthead, join(sections(**parts), _signatures()))
    Path(path).write_text(page, encoding="utf-8", errors="replace")


def summary_html(result: Result, study: Study) -> str:
    """The report's opening, with its warnings, as a fragment whose styles touch nothing else."""
    warnings = tag("ul.warnings", *(tag("li", warning) for warning in result.warnings))
    title = tag("p", tag("strong", study.title)) if study.title else ""
    # Notebooks typeset whatever lies between dollar signs, except within these classes.
    content = tag(
        "div.outlast.tex2jax_ignore.mathjax_ignore", title, decision(result, study), warnings
    )
    return str(join(styles("summary.css"), content))


def _repeating(result: Result, study: Study, study_text: str, command: str, job_id: str) -> Html:
    verb = "optimize" if result.optimizer else "analyze"
    needs = ["the same release of Outlast"]
    if study.HasField("model"):
        needs.append("the same simulator, named under [model]")
    if result.reused_calls:
        needs.append("the same earlier evaluations")
    return join(
        facts(
            [
                ("Release", f"Outlast {result.version}"),
                ("Seed", str(result.seed)),
                ("Job", job_id and tag("code", job_id)),
                (
                    "Simulator fingerprint",
                    study.model.fingerprint and tag("code", study.model.fingerprint),
                ),
                ("Run as", command and tag("code", command)),
                ("To repeat", tag("code", f"outlast {verb} study.toml --seed {result.seed}")),
            ]
        ),
        tag(
            "p.note",
            f"Save the text below as study.toml. The same figures need {' and '.join(needs)}.",
        ),
        tag("pre", study_text, id="study"),
    )


def _signatures() -> Html:
    return tag(
        "footer", *(tag("p", role) for role in ("Prepared by", "Date", "Checked by", "Date"))
    )
