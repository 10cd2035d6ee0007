"""The problems that `solve` would make, for tests that look inside them."""

from opfdist.cells.model import CellModel
from opfdist.dimensions.options import Statement
from opfdist.dimensions.read import read_case
from opfdist.dimensions.solve import whole_case
from opfdist.engine.execute import Clock
from opfdist.engine.request import Request


def case_of(source, **options):
    return read_case(source, Statement(**options))


def problem_of(source, method="aladin", **options):
    statement = Statement(**options)
    return whole_case(source, statement, Request.of(method, statement), Clock())


def model_of(source, **options):
    return CellModel(case_of(source, **options).cells()).model
