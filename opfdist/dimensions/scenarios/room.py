"""Refuses more scenarios than this machine's memory holds, before a profile is made for each.

A solve whose models stay on this machine reads this ahead of the dimensions. `Case.require_memory` has the last word,
once the periods and outages are known too.
"""

from opfdist.dimensions.options import Statement
from opfdist.formats.periods.scenarios import count_scenarios
from opfdist.opf.case import Case
from opfdist.opf.memory import ASK_FOR_FEWER, require_memory


def extend(case: Case, statement: Statement) -> Case:
    if statement.scenarios is not None:
        count = count_scenarios(statement.scenarios)
        require_memory(case.network, case.form.bytes_an_element, count, "scenarios", ASK_FOR_FEWER)
    return case
