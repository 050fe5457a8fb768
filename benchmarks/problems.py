"""Reliability problems whose answers are known without Outlast."""

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import integrate, stats

ROOT = Path(__file__).parents[1]
REFERENCES = tomllib.loads((ROOT / "benchmarks/references.toml").read_text())

Fields = dict[str, Any]
sf = stats.norm.sf


@dataclass(frozen=True)
class Problem:
    fields: Fields
    pf: float
    for_kriging: bool = True


def example(name: str, **tables: Fields) -> Fields:
    """A shipped study's fields, with these keys laid over its tables."""
    fields = tomllib.loads((ROOT / f"client/outlast/examples/{name}.toml").read_text())
    return fields | {key: fields.get(key, {}) | table for key, table in tables.items()}


def normal(mean: float | str = 0.0, std: float | str = 1.0) -> Fields:
    return {"distribution": "normal", "mean": mean, "std": std}


def study(
    random: Fields | int, *fails_when: str, end: float | None = None, **tables: Any
) -> Fields:
    """`random` may be a number of standard normals, x1 and on. Limit states are g1 and on."""
    if isinstance(random, int):
        random = {f"x{i + 1}": normal() for i in range(random)}
    limit_states = {f"g{i + 1}": {"fails_when": text} for i, text in enumerate(fails_when)}
    time = {} if end is None else {"time": {"start": 0, "end": end}}
    return {"random": random, "limit_state": limit_states, **time, **tables}


def total(term: str, first: int, last: int) -> str:
    return " + ".join(term.format(i=i) for i in range(first, last + 1))


def either(*independent: float) -> float:
    return float(1 - np.prod([1 - p for p in independent]))


def expectation(distribution: Any, function: Any) -> float:
    def integrand(z: float) -> float:
        return stats.norm.pdf(z) * function(distribution.ppf(stats.norm.cdf(z)))

    return integrate.quad(integrand, -8, 8, epsabs=0, epsrel=1e-6, limit=200)[0]


def brownian_passage(distance: float, drift: float, diffusion: float, time: float) -> float:
    """The chance that a Brownian motion with drift has gone this far by then."""
    spread = diffusion * np.sqrt(time)
    mirrored = np.exp(2 * drift * distance / diffusion**2) * sf((distance + drift * time) / spread)
    return float(sf((distance - drift * time) / spread) + mirrored)


def _oscillator_pf() -> float:
    """Failure is linear in the resistance, which leaves a smooth mean over the other inputs."""
    z = stats.norm.ppf(stats.qmc.Sobol(5, rng=0).random_base2(16)).T
    m, c1, c2, force, t1 = (
        1 + 0.05 * z[0],
        1 + 0.1 * z[1],
        0.1 + 0.01 * z[2],
        1 + 0.2 * z[3],
        1 + 0.2 * z[4],
    )
    omega = np.sqrt((c1 + c2) / m)
    swing = np.abs(2 * force / (m * omega**2) * np.sin(omega * t1 / 2))
    return float(stats.norm.cdf((swing / 3 - 0.5) / 0.05).mean())


def closed_forms() -> dict[str, Problem]:
    logs = {"R": (3.0, 0.15), "A": (0.0, 0.1), "S": (1.2, 0.4)}
    lognormals = {
        n: {"distribution": "lognormal", "mu": m, "sigma": s} for n, (m, s) in logs.items()
    }
    strength, load = stats.weibull_min(12, scale=10), stats.gumbel_r(4, 0.5)
    p, q, r = sf(2.0), sf(2.3), sf(1.8)
    oscillator = {
        "m": normal(1, 0.05),
        "c1": normal(1, 0.1),
        "c2": normal(0.1, 0.01),
        "r": normal(0.5, 0.05),
        "F": normal(1, 0.2),
        "t1": normal(1, 0.2),
    }
    return {
        "linear_1e-7": Problem(study(5, f"({total('x{i}', 1, 5)})/sqrt(5) > 5.2"), sf(5.2)),
        "lognormal_product": Problem(study(lognormals, "R*A < S"), sf(1.8 / np.sqrt(0.1925))),
        "gumbel_on_weibull": Problem(
            study(
                {
                    "R": {"distribution": "weibull", "shape": 12, "scale": 10},
                    "S": {"distribution": "gumbel", "location": 4, "scale": 0.5},
                },
                "S > R",
            ),
            expectation(strength, load.sf),
        ),
        "parallel": Problem(
            study(
                2,
                "exp(x1/2) > exp(1)",
                "x2^3 + x2 > 2.3^3 + 2.3",
                system={"fails_when": "g1 and g2"},
            ),
            p * q,
        ),
        "two_of_three": Problem(
            study(
                3,
                "x1 > 2",
                "x2 < -2.3",
                "sinh(x3) > sinh(1.8)",
                system={"fails_when": "at_least(2, g1, g2, g3)"},
            ),
            p * q + p * r + q * r - 2 * p * q * r,
        ),
        "two_sided": Problem(
            study(3, "abs((x1 + x2 + x3)/sqrt(3) + 0.2) - 3.4 > 0"), sf(3.2) + sf(3.6)
        ),
        "hidden_branch": Problem(study(2, "min(3 - x1, 4*(3.2 + x2)) < 0"), either(sf(3), sf(3.2))),
        "late_branch": Problem(
            study(2, "min(4 - x1, 13 - x2^2) < 0"), either(sf(4), 2 * sf(13**0.5))
        ),
        "paraboloid_8": Problem(
            study(8, f"3.8 - x1 - 0.1*({total('x{i}^2', 2, 8)}) < 0"),
            expectation(stats.chi2(7), lambda s: sf(3.8 - 0.1 * s)),
        ),
        "twenty_inputs": Problem(
            study(20, f"({total('x{i}/{i}', 2, 20)}) + 0.2*x1^2 > 2.6"),
            expectation(
                stats.chi2(1), lambda s: sf((2.6 - 0.2 * s) / np.linalg.norm(1 / np.arange(2, 21)))
            ),
        ),
        "sphere": Problem(study(3, "sqrt(x1^2 + x2^2 + x3^2) - 4.5 > 0"), stats.chi(3).sf(4.5)),
        "oscillator": Problem(
            study(oscillator, "3*r - abs(2*F/(c1 + c2) * sin(sqrt((c1 + c2)/m) * t1/2)) < 0"),
            _oscillator_pf(),
        ),
        "random_phase": Problem(study(2, "x1*cos(t) + x2*sin(t) > 4", end=6.3), np.exp(-8)),
        "passing_peak": Problem(
            study(2, "(4 + x1) * (0.3 + 0.7*exp(-((t - 3.77)/0.8)^2)) + 0.5*x2 > 7.5", end=10),
            sf(3.5 / np.sqrt(1.25)),
        ),
        "brownian_growth": Problem(
            study(
                {},
                "a > 2.2",
                end=10,
                process={"a": {"kind": "gbm", "initial": 1, "drift": 0.02, "diffusion": 0.08}},
            ),
            brownian_passage(np.log(2.2), 0.02 - 0.08**2 / 2, 0.08, 10),
        ),
        "markov_load": Problem(
            study(
                {},
                "S > 0",
                end=1,
                process={
                    "S": {
                        "kind": "gaussian",
                        "mean": 0,
                        "std": 1,
                        "correlation": "exponential",
                        "length": 2,
                    }
                },
            ),
            1 - np.arcsin(np.exp(-0.5)) / np.pi,
        ),
        "gamma_wear": Problem(
            study(
                {"R": normal(12, 1)},
                "W > R",
                end=20,
                process={"W": {"kind": "gamma", "shape": 0.5, "scale": 0.5}},
            ),
            expectation(stats.norm(12, 1), stats.gamma(10, scale=0.5).sf),
        ),
        "pulse_load": Problem(
            study(
                {"R": normal(9, 0.5)},
                "S > R",
                end=10,
                process={"S": {"kind": "pulse", "rate": 2, "duration": 0.01, "mean": 5, "std": 1}},
            ),
            expectation(stats.norm(9, 0.5), lambda x: -np.expm1(-20 * sf(x - 5))),
        ),
        "hundred_inputs": Problem(
            study(100, f"({total('x{i}', 1, 100)})/10 > 5.2"), sf(5.2), False
        ),
        "hundred_exponentials": Problem(
            study(
                {f"x{i + 1}": {"distribution": "exponential", "rate": 1} for i in range(100)},
                f"{total('x{i}', 1, 100)} > 145",
            ),
            stats.gamma(100).sf(145),
            False,
        ),
        "sphere_30": Problem(
            study(30, f"{total('x{i}^2', 1, 30)} > 75"), stats.chi2(30).sf(75), False
        ),
        "no_slope": Problem(study(2, "where(x1 > 4.75, -1, 1) < 0"), sf(4.75), False),
        "misleading_slope": Problem(
            study(2, "min(0.1*(5.5 - x1), 30*(4.2 + x2)) < 0"), either(sf(5.5), sf(4.2)), False
        ),
        "needle_in_time": Problem(
            study(1, "(4 + x1) * (0.3 + 0.7*exp(-((t - 3.77)/0.01)^2)) > 7", end=10), sf(3), False
        ),
    }


def published() -> dict[str, Problem]:
    return {
        name: Problem(example(name), reference["pf"])
        for name, reference in REFERENCES.items()
        if "pf" in reference and "cost" not in reference
    }
