"""Which components of a Pyomo model are read, and which are refused."""

from collections.abc import Iterator
from typing import Any

from pyomo import core
from pyomo.core.base.block import SubclassOf
from pyomo.core.base.indexed_component import IndexedComponent

from opfdist.errors import InputError
from opfdist.problem.rows import Rows

# Types go by `ctype`, as in Pyomo's writers. A subclass that keeps it, such as Piecewise, is judged by what it holds.
_READ = (core.Block, core.Var, core.Constraint, core.Objective)
# These state nothing until an expression uses them. IndexedComponent is the ctype of an empty or mixed Reference.
_PASSIVE = (
    *(core.Param, core.Expression, core.ExternalFunction, core.BooleanVar, core.Set, core.RangeSet, core.SetOf),
    *(core.BuildAction, core.BuildCheck, IndexedComponent),
)


def require_known(model: Any) -> None:
    """Refuse each active component whose meaning would be lost."""
    unknown = [
        f"{component.name} ({component.ctype.__name__})"
        for component in model.component_objects(active=True)  # collect_ctypes would build the deferred rows
        if not _is_known(component)
    ]
    if unknown:
        raise InputError(
            f"The model has {', '.join(unknown)}. Only continuous variables, smooth constraints and an objective can "
            "be solved: transform, deactivate or delete the rest."
        )


def _is_known(component: Any) -> bool:
    kind = component.ctype
    if kind in _READ or kind in _PASSIVE:
        return True
    if kind is core.Suffix:
        return bool(component.local_name != "sosno")  # AMPL's way to state an SOS constraint
    # The next two go by name, because their packages are slow to import.
    if (kind.__module__, kind.__name__) == ("pyomo.network.port", "Port"):
        return True  # only an Arc makes it a constraint
    if (kind.__module__, kind.__name__) == ("pyomo.dae.contset", "ContinuousSet"):
        return bool(component.get_discretization_info())  # once discretised, it is a plain set
    return component.is_indexed() and not any(getattr(entry, "active", True) for entry in component.values())


def own_variables(model: Any) -> list[Any]:
    """Return the Var components that the model owns, in blocks of any kind, active or not. A Reference owns none."""
    return [
        component
        for component in model.component_objects(core.Var, descend_into=SubclassOf(core.Block))
        if not component.is_reference() and component.model() is model
    ]


def active_constraints(model: Any) -> Iterator[tuple[Any, list[Any] | None]]:
    """Yield each active Constraint component and its active keys, or None if they are all yet to be built.

    A Reference keeps only the entries that nothing else brings, such as those in a deactivated block.
    """
    seen: set[int] = set()
    for component in sorted(model.component_objects(core.Constraint, active=True), key=lambda c: c.is_reference()):
        if isinstance(component, Rows) and component.terms is not None:
            yield component, None
            continue
        keys = []
        for key, constraint in component.items() if len(component) else ():
            if constraint.active and id(constraint) not in seen:
                seen.add(id(constraint))
                keys.append(key)
        yield component, keys
