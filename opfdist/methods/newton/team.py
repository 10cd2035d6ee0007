"""The problems of a team's members, stacked into one barrier problem that falls apart into theirs."""

from collections.abc import Sequence
from itertools import pairwise, starmap

import numpy as np

from opfdist.methods.base import Side
from opfdist.problem.compiled_barrier import barrier_for
from opfdist.problem.local import Coupling, Iterate
from opfdist.problem.nlp import stack


class Team:
    """Most agents are a team of one."""

    def __init__(self, members: Sequence[Side]) -> None:
        problems, self._scale = [member.local for member in members], members[0].setup.scale
        variables, rows = [own.nlp.size for own in problems], [own.nlp.row_count for own in problems]
        self._first_variables, self._first_rows = np.cumsum([0, *variables]), np.cumsum([0, *rows])
        couplings = [own.coupling for own in problems]
        self.coupling = Coupling(
            np.concatenate([own.rows for own in couplings]),
            np.concatenate([own.columns + first for own, first in zip(couplings, self._first_variables, strict=False)]),
            np.concatenate([own.coefficients for own in couplings]),
            sum(variables),
        )
        functions = problems[0].functions
        if len(members) > 1:
            functions = problems[0].team_plans.functions(stack([problem.nlp for problem in problems]))
        self.barrier = barrier_for(functions, self._scale, self.coupling.columns, (variables, rows))
        starts = [member.local.iterate(member.setup.start) for member in members]
        parts = zip(*((own.x, own.y, own.z_lower, own.z_upper) for own in starts), strict=True)
        self.start = Iterate(*map(np.concatenate, parts)).scaled(self._scale)
        self._shown: tuple[object, list[Iterate]] | None = None
        places = np.repeat(np.arange(len(members)), [len(own.rows) for own in couplings])
        # W is zero between coupling rows whose numbers here differ, as those of two members do.
        self.blocks = self.barrier.kkt.blocks * len(members) + places

    def iterate(self, place: int) -> Iterate:
        """Return one member's point, with multipliers in the cost's own units. It is the same object until it moves."""
        if self._shown is None or self._shown[0] is not self.barrier.gradient:  # each new point has a new gradient
            whole = self.barrier.iterate().scaled(1 / self._scale)
            spans = zip(
                starmap(slice, pairwise(self._first_variables)), starmap(slice, pairwise(self._first_rows)), strict=True
            )
            points = [
                Iterate(whole.x[own], whole.y[rows], whole.z_lower[own], whole.z_upper[own]) for own, rows in spans
            ]
            self._shown = self.barrier.gradient, points
        return self._shown[1][place]
