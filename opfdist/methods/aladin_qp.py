"""ALADIN whose coupled problem keeps every linearised limit, so that τ can fall faster."""

from opfdist.methods.aladin.rounds import Rounds
from opfdist.methods.aladin.side import AladinSide
from opfdist.methods.base import Method, begins
from opfdist.methods.settings import ALADIN


@begins("qp.begin")
class QpSide(AladinSide):
    fewest_watched = 2000  # a block's matrices are dense, so a very large region leaves out its safest limits

    @property
    def uses_ipopt(self) -> bool:
        return super().uses_ipopt or self.setup.settings.ipopt_options is not None


class QpRounds(Rounds):
    phase, side, tau_factor, solved = "qp", QpSide, 0.01, 100.0


METHOD = Method(QpRounds.run, options=ALADIN, gathers_problems=True)
