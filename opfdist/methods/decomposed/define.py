"""Makes a Method of a function of the decomposed problem."""

from collections.abc import Callable, Iterable
from functools import partial

from opfdist.errors import InputError
from opfdist.methods.base import Method, Run
from opfdist.methods.decomposed.agent import LocalAgent
from opfdist.methods.decomposed.peer import run_in_peers
from opfdist.methods.decomposed.problem import Coordinated, DecomposedProblem
from opfdist.methods.settings import IPOPT, Settings
from opfdist.options import declarations, require_callable, require_choice, require_positive


def define_method(
    algorithm: Callable[[DecomposedProblem], None],
    name: str | None = None,
    *,
    options: Iterable[str] = ("rho",),
    scaled: bool = True,
    peer_to_peer: bool = False,
    tol: float = 1e-4,
    max_iter: int = 3000,
    agent: type[LocalAgent] = LocalAgent,
) -> Method:
    """Return a method for `solve`, `solve_separable`, `compare` and `sweep`.

    Args:
        algorithm: Gets a DecomposedProblem, and reports rounds to it for as long as that is `running`.
        name: Its name in results. By default, the function's.
        options: The keywords of `solve` that it reads from `problem.options`. Any other gets a warning.
        scaled: Whether it sees the scaled problem, on which ρ = 1 is a fair guess, or the models' own units.
        peer_to_peer: Whether it can run in each agent, because all that it needs of others comes from sums.
        tol: Its default tolerance.
        max_iter: Its default cap on the rounds.
        agent: The class of its agents.
    """
    require_callable("algorithm", algorithm)
    require_positive("tol", tol)
    require_positive("max_iter", max_iter, whole=True)
    name = getattr(algorithm, "__name__", "own").strip("<>") if name is None else name
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"name must be a text, not {name!r}.")
    used = (options,) if isinstance(options, str) else tuple(options)
    for option in used:
        require_choice("option", option, declarations(Settings))
    used = (*IPOPT, *used, *(("peer_to_peer",) if peer_to_peer else ()))
    run = partial(_run, algorithm, agent, scaled)
    return Method(run, tol, max_iter, options=used, takes_newton_steps=False, is_scaled=scaled, name=name)


def _run(algorithm: Callable[[DecomposedProblem], None], agent: type[LocalAgent], scaled: bool, run: Run) -> None:
    run.begin(agent, shows_scaled=scaled)
    if run.settings.peer_to_peer:
        run_in_peers(run, algorithm, scaled)
    else:
        algorithm(Coordinated(run, scaled))
    if run.monitor.verdict is None:
        run.monitor.end("failed", "The method returned before it had converged.")
