"""ALADIN on the barrier problem: every agent solves its own problem in every round, and a round is one round trip."""

from opfdist.methods.aladin.rounds import Rounds
from opfdist.methods.base import Method
from opfdist.methods.settings import ALADIN
from opfdist.methods.textbook.aladin import TEXTBOOK

METHOD = Method(Rounds.run, options=ALADIN, has_own_local_steps=True, textbook=TEXTBOOK)
