"""The problems that `solve` would make, for tests that look inside them."""

from opfdist.applications.prepared import CaseSolver
from opfdist.cells.model import CellModel
from opfdist.dimensions.options import Statement
from opfdist.dimensions.read import read_case


def case_of(source, **options):
    return read_case(source, Statement(**options))


def problem_of(source, method="aladin", **options):
    statement = Statement(**options)
    return CaseSolver(source, method, statement).formulate(source, statement)


def model_of(source, **options):
    return CellModel(case_of(source, **options).cells()).model
