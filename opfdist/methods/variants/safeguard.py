"""Step 5 of ALADIN: how much of a round to keep, judged by the ℓ1 merit function

Φ(x) = Σ fᵢ(xᵢ) + ν·(‖ΣAᵢxᵢ − b‖₁ + Σ each agent's own violations),   with ν twice the largest multiplier.
"""

from collections import deque
from collections.abc import Callable

from opfdist.methods.newton.constants import ROUNDING
from opfdist.methods.variants.exact_side import Blend, MeritTerms

# Near a solution a good step can raise Φ (the Maratos effect), so it must beat only the worst of a few earlier points.
_MEMORY = 4
_HALVINGS = 8  # a shorter coupled step adds nothing to the local one
_DESCENT = 1e-4  # γ, at the usual value of Armijo's constant


class Safeguard:
    def __init__(self, start: MeritTerms, scale: float, longest: float) -> None:
        self._recent, self._scale, self._longest = deque([start], _MEMORY), scale, longest

    def choose(
        self, local: MeritTerms, proximal: float, multiplier: float, probe: Callable[[Blend], MeritTerms]
    ) -> tuple[Blend, str | None]:
        """Return the first of these that lowers Φ by γ·(Σ(ρ/2)‖y − x‖² + ν‖ΣAy − b‖₁), and its name:

        the full step (which has none), a shortened coupled step, the local step alone. Failing all, x stays.
        """

        def merit(point: MeritTerms) -> float:
            return self._scale * point.cost + 2 * multiplier * point.violation

        worst = max(map(merit, self._recent))
        needed = worst - _DESCENT * (proximal + 2 * multiplier * local.violation) + ROUNDING * (1 + abs(worst))
        for halvings in range(_HALVINGS):
            blend = Blend(1.0, self._longest / 2**halvings)
            if merit(trial := probe(blend)) <= needed:
                self._recent.append(trial)
                return blend, "shortened" if halvings else None
        if merit(local) <= needed:
            self._recent.append(local)
            return Blend(1.0, 0.0), "local-only"
        return Blend(0.0, 0.0), "prices-only"
