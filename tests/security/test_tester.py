"""The tests of outages: their messages, their models, and that they outlive a pass."""

import pytest

import opfdist
from opfdist.dimensions.outages import outage_model
from opfdist.dimensions.outages.tester import Tester as OutageTester
from opfdist.dimensions.outages.tester import run_tests
from opfdist.runtime import codec
from opfdist.runtime.operations import declared
from tests.core.couplers import with_substations
from tests.operation.cases import case

OPTIONS = {"outages": "branches", "workers": 1}


def test_requests_and_replies_pass_a_codec_that_cannot_carry_code(monkeypatch):
    run, operation, kinds = OutageTester.run, declared(run_tests), set()

    def through_codec(tester, tests, models):
        (tests,) = codec.decode_arguments(operation, codec.encode_arguments(operation, [tests]))
        reply = codec.decode_reply(operation, codec.encode_reply(operation, run(tester, tests, models)))
        kinds.update(type(found).__name__ for found in reply)
        return reply

    monkeypatch.setattr(OutageTester, "run", through_codec)
    result = opfdist.solve(case("pglib_opf_case5_pjm"), "interior-point", **OPTIONS)
    assert result.objective == pytest.approx(22868.8295, rel=1e-6) and kinds == {"Assessment", "Violations"}


def test_one_model_for_each_kind_of_test_serves_all_outages_and_passes(monkeypatch):
    built, state = [], outage_model._stated
    monkeypatch.setattr(outage_model, "_stated", lambda *given: built.append(given) or state(*given))
    result = opfdist.solve(case("pglib_opf_case5_pjm"), "interior-point", **OPTIONS)
    assert result.extras["screening_passes"] > 1 and len(built) == 2


@pytest.mark.parametrize(("model", "needed"), [("ac", 7), ("dc", 0)])
def test_couplers_do_not_defeat_the_power_flow(model, needed):
    grid = with_substations(case("case14"), 0, 1e-7, 1e-6)
    result = opfdist.solve(grid, "interior-point", model=model, shed_cost=1000, **OPTIONS)
    assert result.status == "optimal" and result.extras["outages_in_problem"] <= needed < result.extras["outages"]
