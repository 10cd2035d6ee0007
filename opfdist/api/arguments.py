"""What the public functions of `api/` take. The commands get their flags from here too."""

from dataclasses import KW_ONLY, MISSING, dataclass
from typing import Any

from opfdist.dimensions.options import MODELS, Layout, Partitioning, PeriodData, Periods, PeriodTables
from opfdist.engine.controls import Controls
from opfdist.methods.registry import method_option
from opfdist.methods.settings import Settings
from opfdist.options import Arguments, FilePath, choice, keyword, option
from opfdist.runtime.placement import Placement

CASE = "A file, a standard case's name, a pandapower net, a PYPOWER dict, a Study, a Grid or a split folder."


@dataclass(frozen=True)
class SolveArguments(Arguments, Layout, Periods, Settings, Placement, Controls):
    case: Any = keyword(CASE, MISSING)
    method: str = method_option()


@dataclass(frozen=True)
class ModelArguments(Arguments, PeriodData):
    refuses = {Periods: "{name} is an option of solve. build_model returns one model over all periods."}
    case: Any = keyword(CASE, MISSING)
    model: str = choice(MODELS, "The power-flow model.", Layout.model)


@dataclass(frozen=True)
class SeparableArguments(Arguments, Settings, Placement, Controls):
    models: Any = keyword("A list of concrete Pyomo models, or a dict of them by name. Each is one agent.", MISSING)
    coupling: Any = keyword("Relations such as `a.x + b.x <= 5`: one, a list, a dict or a Pyomo Constraint.", MISSING)
    method: str = method_option()


@dataclass(frozen=True)
class SplitArguments(Arguments, Partitioning, PeriodTables):
    refuses = {Periods: "{name} is an option of solve, not of split."}
    case: Any = keyword(CASE, MISSING)
    out: FilePath = option(str, "DIR", "The folder for the manifest and the region files.", MISSING)
    _: KW_ONLY
    keep_results: bool = option(bool, "", "Each region writes its tables beside its file, and sends none.", False)
