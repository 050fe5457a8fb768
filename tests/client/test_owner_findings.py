"""Partial factors from design values."""

import pytest

from outlast.owner_findings import design_values
from outlast.v1.result_pb2 import Result


def test_a_factor_multiplies_a_load_divides_a_strength_and_skips_a_deviation():
    def normal(mean):
        return {"median": mean, "std": 1, "q05": mean - 1.645, "q95": mean + 1.645}

    result = Result(
        inputs={"load": normal(5), "offset": normal(0), "strength": normal(12)},
        limit_states={"g": {"design_point": {"load": 8, "offset": 0.5, "strength": 9}}},
    )
    factors = {each.name: each.factor for each in design_values(result)}
    assert factors == pytest.approx({"load": 8 / 6.645, "offset": None, "strength": 10.355 / 9})
