"""A primal-dual interior-point method, with one distributed Newton step a round."""

from opfdist.methods.base import Method, Run
from opfdist.methods.newton.coordinator import Coordinator
from opfdist.methods.newton.loop import run_rounds
from opfdist.methods.newton.side import NewtonSide


def run_interior_point(run: Run) -> None:
    newton = Coordinator(run, NewtonSide)
    run_rounds(newton, lambda: newton.record("interior-point"))


METHOD = Method(run_interior_point, options=("mu", "step_size"))
