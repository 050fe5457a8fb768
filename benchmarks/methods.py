"""Each method's calls and error on its paper's examples, beside the published figures.

python -m benchmarks.methods [--seeds 3] [STUDY ...]
"""

import argparse
import statistics
from dataclasses import dataclass

from benchmarks.problems import REFERENCES, example
from outlast_core import api
from outlast_core.context import Context
from outlast_core.results import Result
from outlast_core.study import build


@dataclass(frozen=True)
class Row:
    """`calls` and `answer` (Pf, or the least cost) are the paper's."""

    study: str
    method: str
    calls: str = ""
    answer: float | None = None
    optimizer: str = ""
    ners_solver: str = ""

    @property
    def label(self) -> str:
        solver = f" with {self.ners_solver}" if self.ners_solver else ""
        return f"`{self.method}`{solver}" + (f" under `{self.optimizer}`" if self.optimizer else "")

    @property
    def truth(self) -> float:
        reference = REFERENCES[self.study]
        return (
            reference.get("limit_states", {}).get("s1")
            or reference["cost" if self.optimizer else "pf"]
        )

    def run(self, seed: int) -> Result:
        solver = {"ners_solver": self.ners_solver} if self.ners_solver else {}
        fields = example(self.study, analysis={"method": self.method, **solver})
        if "limit_states" in REFERENCES[self.study]:
            fields["limit_state"] = {"s1": fields["limit_state"]["s1"]}
        if self.optimizer:
            fields["optimization"] = {"method": self.optimizer}
        return (api.optimize if self.optimizer else api.analyze)(build(fields), Context(seed=seed))


ROWS = [
    Row("quadratic", "kriging"),
    Row("quadratic", "two_level", "48"),
    Row("quadratic", "ners", "", 0.1842, ners_solver="sampling"),
    Row("quadratic", "ners", "42", 0.1691, ners_solver="form"),
    Row("quadratic", "phi2", "438", 0.1666),
    Row("quadratic", "form"),
    Row("quadratic", "egra"),
    Row("sine_rare", "kriging"),
    Row("sine_rare", "mixed_ego", "69", 1.09e-4),
    Row("sine_rare", "independent_ego", "212", 1.31e-4),
    Row("sine_wide", "kriging"),
    Row("sine_wide", "ak_sys", "21 trajectories of 51", 0.011588),
    Row("four_bar", "kriging"),
    Row("four_bar", "two_level", "446"),
    Row("corroded_beam", "ak_sys", "77 trajectories"),
    Row("four_branch", "kriging"),
    Row("four_branch", "ak_mcs"),
    Row("three_mode_system", "kriging"),
    Row("three_mode_system", "ipma", "16"),
    Row("three_mode_system", "form"),
    Row("side_impact_system", "kriging"),
    Row("side_impact_system", "ipma", "81"),
    Row("drifting_system", "ebud"),
    Row("static_design", "kriging", optimizer="sqp"),
    Row("static_design", "mce", "21", optimizer="sqp"),
    Row("time_dependent_design", "kriging", optimizer="sqp"),
    Row("time_dependent_design", "ners", optimizer="sqp", ners_solver="sampling"),
    Row("time_dependent_design", "ners", "336", optimizer="sqp", ners_solver="form"),
]
# These take up to a minute for each seed, and run only when their study is named.
SLOW_ROWS = [
    Row("corroded_beam", "kriging"),
    Row("corroded_beam", "mixed_ego", "283"),
    Row("vibration_absorber", "kriging"),
    Row("vibration_absorber", "mixed_ego", "1378", 0.0343),
    Row("two_bar_truss", "kriging", optimizer="ego"),
    Row("two_bar_truss", "egra", "", 5.16, optimizer="ego"),
]


def cells(row: Row, seeds: int) -> list[str]:
    results = [row.run(seed) for seed in range(1, seeds + 1)]
    answers = [r.cost.total if row.optimizer else r.system.pf for r in results]
    return [
        f"`{row.study}`",
        row.label,
        f"{statistics.median(r.model_calls for r in results):g}",
        f"{statistics.median(abs(answer / row.truth - 1) for answer in answers):.1%}",
        f"{sum(r.converged for r in results)}/{seeds}",
        row.calls,
        "" if row.answer is None else f"{abs(row.answer / row.truth - 1):.1%}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help="only these studies, slow rows included")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    named = [row for name in options.studies for row in ROWS + SLOW_ROWS if row.study == name]
    if unknown := set(options.studies) - {row.study for row in named}:
        parser.error(f"no such study: {', '.join(sorted(unknown))}")
    print(
        f"Medians over seeds 1 to {options.seeds} at the default tolerance. The error is that of"
        "\nPf, or of the least cost in a design problem. `drifting_system` is its first part.\n"
    )
    print("| study | method | calls | error | converged | published calls | published error |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for row in named or ROWS:
        print("|", " | ".join(cells(row, options.seeds)), "|", flush=True)


if __name__ == "__main__":
    main()
