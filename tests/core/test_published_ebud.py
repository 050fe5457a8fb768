import numpy as np
import pytest
from scipy import stats

from outlast_core.errors import InvalidStudy
from tests.studies import REFERENCES, analyze, example, optimize

EBUD = {"method": "ebud"}


def drifting(**fails_when):
    fields = example("drifting_system", analysis=EBUD)
    states = {name: {"fails_when": text} for name, text in fails_when.items()}
    return fields | {"limit_state": states or fields["limit_state"]}


def sampled(fields):
    return analyze(fields | {"analysis": {"tolerance": 0.02}}).system.pf


def test_first_passage_and_instantaneous_closed_forms():
    result, reference = analyze(drifting()), REFERENCES["drifting_system"]
    assert result.converged and result.system.pf_lower is None
    assert "no error estimate" in result.warnings[0]
    for name, state in result.limit_states.items():
        assert state.pf == pytest.approx(reference["limit_states"][name], abs=1e-5)
        assert state.instantaneous[-1] == pytest.approx(
            reference["instantaneous_at_end"][name], abs=1e-5
        )


def test_a_shared_wiener_process_brings_itos_cross_term():
    fields = drifting() | {"correlation": [{"between": ["x1", "x2"], "rho": 1}]}
    drift = 2 * (0.002 - 0.01**2 / 2) - (-0.001 - 0.005**2 / 2)
    beta = (np.log(35 / 20) - 100 * drift) / np.sqrt(100 * (0.02**2 + 0.005**2))
    assert analyze(fields).limit_states["s1"].instantaneous_beta[-1] == pytest.approx(beta, 1e-6)
    assert beta == pytest.approx(0.3316, abs=1e-4)


def test_the_system_counts_the_variable_that_its_parts_share():
    result = analyze(drifting())
    independent = 1 - np.prod([1 - state.pf for state in result.limit_states.values()])
    assert result.system.pf == pytest.approx(sampled(drifting()), rel=0.025)
    assert result.system.pf < 0.95 * independent


def test_the_way_an_inequality_is_written_makes_no_difference():
    pf = analyze(drifting(s1="allowed_1 - x1*x2 < 0")).system.pf
    assert pf == pytest.approx(REFERENCES["drifting_system"]["limit_states"]["s1"], abs=1e-5)


def test_a_margin_that_drifts_to_safety_has_a_limit():
    fields = drifting(low="x1 < 4.9") | {"time": {"end": 1e5}}
    drift, variance = 0.002 - 0.01**2 / 2, 0.01**2
    assert analyze(fields).system.pf == pytest.approx((4.9 / 5) ** (2 * drift / variance), 1e-4)


def test_a_sum_is_approximated():
    fields = drifting(total="x1 + x2 > 12")
    result = analyze(fields)
    assert result.converged
    assert result.system.pf == pytest.approx(sampled(fields), rel=0.05)


def test_coefficients_that_change_too_much_are_owned_up_to():
    result = analyze(drifting(worn="x1 + 0.0002*t^2 > 9"))
    assert not result.converged and "changes too much" in result.warnings[-1]


def test_failure_at_the_start_is_certain():
    assert analyze(drifting(s1="x1 > 4")).system.pf == 1


def test_a_margin_without_a_logarithm_is_refused():
    with pytest.raises(InvalidStudy, match=r"limit_state\.s1.*positive demand"):
        analyze(drifting(s1="x1 < -1"))


def test_initial_values_are_designed_to_a_target():
    fields = drifting() | {"cost": {"initial": "100*x3_0 - x1_0*x2_0 - x2_0"}}
    fields["limit_state"]["s1"]["max_pf"] = 0.1
    fields["limit_state"]["s2"]["max_pf"] = 0.02
    result = optimize(fields)
    x1, x2, x3 = result.design.values()

    def first_passage(ratio, drift, variance):
        level, spread = np.log(ratio), np.sqrt(100 * variance)
        late = stats.norm.sf([level - 100 * drift, level + 100 * drift], scale=spread)
        return late[0] + np.exp(2 * drift * level / variance) * late[1]

    assert result.converged and result.feasible
    assert first_passage(35 / (x1 * x2), 0.0049125, 2.25e-4) == pytest.approx(0.1, rel=0.01)
    assert first_passage(35 * x3 / x2, 0.0029625, 5.25e-4) == pytest.approx(0.02, rel=0.01)
