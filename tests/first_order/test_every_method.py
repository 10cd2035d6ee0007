"""What holds under each of the methods: infeasibility, callbacks, and the user's own Ipopt."""

import pytest

import opfdist
from opfdist.methods.registry import METHODS
from tests.first_order.cases import BASELINES, congested_case9, matpower_cost, with_load

SUITED = [(method, model) for method in METHODS for model in ("ac", "dc") if model == "dc" or method not in BASELINES]
SHORTAGES = [(*run, "flow limit") for run in SUITED]
SHORTAGES += [(method, "dc", cause) for method in METHODS for cause in ("capacity", "hidden capacity")]


@pytest.mark.parametrize(("method", "model", "cause"), SHORTAGES)
def test_an_infeasible_case_is_never_optimal(method, model, cause):
    """`customize` turns off the capacity check that comes before the first round, so that the method itself runs."""
    grid = congested_case9() if cause == "flow limit" else with_load(opfdist.load("case9"), 2.7)
    customize = (lambda _: None) if cause == "hidden capacity" else None
    result = opfdist.solve(grid, method, model=model, regions=3, customize=customize, max_iter=150)
    assert result.status != "optimal" and not result.violation < 1e-3
    if cause == "capacity" or method in ("central", "admm", *BASELINES):
        assert result.status == "infeasible"


@pytest.mark.parametrize("method", METHODS)
def test_a_callback_sees_every_round_and_can_stop(method):
    grid, seen = opfdist.load("case14"), []
    result = opfdist.solve(grid, method, model="dc", regions=2, callback=seen.append)
    assert result.status == "optimal"
    assert [vars(row) for row in seen] == result.history.to_dict("records")

    stopped = opfdist.solve(grid, method, model="dc", regions=2, callback=lambda row: row.iteration == 2)
    assert (stopped.status, stopped.iterations, len(stopped.bus)) == ("interrupted", 2, 14)


@pytest.mark.parametrize("method", ["central", "admm", "aladin"])
class TestOwnIpopt:
    @pytest.fixture(autouse=True)
    def cyipopt(self):
        return pytest.importorskip("cyipopt", reason="cyipopt builds against a system Ipopt, and is not installed")

    def test_it_solves_with_the_options_passed_through(self, method, cyipopt, monkeypatch, tmp_path):
        solves, log = [], tmp_path / "ipopt.log"

        class Watched(cyipopt.Problem):
            def solve(self, *arguments):
                solves.append(self)
                return super().solve(*arguments)

        monkeypatch.setattr(cyipopt, "Problem", Watched)
        options = {"output_file": str(log), "file_print_level": 5, "print_user_options": "yes", "max_soc": 3}
        result = opfdist.solve("case9", method, regions=2, nlp_solver="cyipopt", ipopt_options=options)
        assert (result.status, result.objective) == ("optimal", pytest.approx(matpower_cost("case9", "ac"), rel=2e-4))
        assert len(solves) >= (1 if method == "central" else result.iterations // 2)
        assert "max_soc = 3" in log.read_text()

    @pytest.mark.parametrize("options", [{"no_such_option": 1}, {"mu_strategy": "guess"}, {"tol": -1.0}])
    def test_a_bad_option_is_refused(self, method, options):
        with pytest.raises(opfdist.InputError, match=f"Ipopt refuses the option {next(iter(options))}"):
            opfdist.solve("case9", method, regions=2, nlp_solver="cyipopt", ipopt_options=options)
