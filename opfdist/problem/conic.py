"""Reads a Pyomo model of linear rows, sums of squares and `Cones` into matrices, and refuses any other."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from pyomo.core import Constraint, Var
from scipy import sparse

from opfdist.arrays import Array
from opfdist.problem.cones import Cones
from opfdist.problem.extract import extract
from opfdist.problem.functions import Functions
from opfdist.problem.local import Entries, Solution
from opfdist.problem.nlp import OBJECTIVE
from opfdist.problem.programme import Extraction
from opfdist.problem.rows import Rows, Term, pick
from opfdist.problem.shapes import Shape

_PARTS = 4  # of each cone: its two sides, and two squares


class NotConic(Exception):
    """Its argument says why, as a clause."""


@dataclass(frozen=True)
class Conic:
    """Minimise ½·xᵀ·hessian·x + slopes·x + constant, with x in its box, each row within its bounds, and in the cones.

    Four rows of `cones`·x + `cone_offsets` in turn are (u, v, a, b), with a² + b² ≤ u·v. x counts in `units`.
    """

    hessian: sparse.csr_array
    slopes: Array
    constant: float
    lower: Array
    upper: Array
    rows: sparse.csr_array
    row_lower: Array
    row_upper: Array
    cones: sparse.csr_array
    cone_offsets: Array
    units: Array
    extraction: Extraction

    def tempered(self, steepest: float) -> "Conic":
        """Return the same programme with its steep rows scaled down, such as those of a short branch to an idle bus."""

        def factors(rows: sparse.csr_array) -> Array:
            largest = abs(rows).max(axis=1).toarray().ravel() if rows.shape[0] else np.empty(0)
            return 1 / np.maximum(largest / steepest, 1.0)

        by_row, by_side = factors(self.rows), factors(self.cones[1::_PARTS])
        by_part = (by_side[:, None] ** np.array([0, 1, 0.5, 0.5])).ravel()
        return replace(
            self,
            rows=self.rows.multiply(by_row[:, None]).tocsr(),
            row_lower=by_row * self.row_lower,
            row_upper=by_row * self.row_upper,
            cones=self.cones.multiply(by_part[:, None]).tocsr(),
            cone_offsets=by_part * self.cone_offsets,
        )

    def solution(self, x: Array) -> Solution:
        """Return a point by the model's names, without multipliers."""
        values = np.append(x[: len(self.units)] * self.units, self.extraction.nlp.fixed[::-1])[self.extraction.columns]
        spans = self.extraction.variables
        return Solution({name: Entries(span.keys, values[span.positions]) for name, span in spans.items()}, {}, {})


def to_conic(model: Any) -> Conic:
    """The model is spent afterwards, because its cones have become rows of their parts."""
    names = _open_cones(model)
    extraction = extract(model)
    quadratic = _quadratic_rows(extraction)
    nlp, variables, declared = extraction.nlp, extraction.declared, extraction.declared_rows
    units, row_units = np.nan_to_num(variables.unit, nan=1.0), np.nan_to_num(declared.unit, nan=1.0)
    nlp = nlp.in_units(units, row_units)
    functions, origin = Functions(nlp), np.zeros(nlp.size)
    constant, offsets = functions.values(origin)
    slopes, first, second = functions.second(origin, np.zeros(nlp.row_count), 1.0)
    jacobian, hessian = functions.jacobian_matrix(first), functions.hessian_matrix(second)
    if not (2 * hessian.diagonal() >= abs(hessian).sum(axis=1)).all():  # diagonal dominance covers all our costs
        raise NotConic("a cost is not convex")

    lower, upper = nlp.lower.copy(), nlp.upper.copy()
    anchor = extraction.columns[extraction.variables["cone_anchor"].positions]
    lower[anchor[anchor >= 0]], upper[anchor[anchor >= 0]] = -1.0, 1.0
    jacobian = jacobian @ sparse.diags_array(np.where(np.isin(np.arange(nlp.size), anchor), 0.0, 1.0))
    jacobian.eliminate_zeros()
    spans = [
        extraction.rows[extraction.constraints[name].positions] for name in names if name in extraction.constraints
    ]
    in_cones = np.concatenate([np.empty(0, int), *spans])
    plain = np.setdiff1d(np.arange(nlp.row_count), in_cones)
    bounds = (nlp.row_lower - offsets)[plain], (nlp.row_upper - offsets)[plain]
    cones = jacobian[in_cones], offsets[in_cones]
    conic = Conic(hessian, slopes, constant, lower, upper, jacobian[plain], *bounds, *cones, units, extraction)
    if not len(quadratic):
        return conic
    curvatures = sparse.lil_array((nlp.row_count, nlp.size))
    for row in quadratic:
        bend = functions.hessian_matrix(functions.second(origin, 1.0 * (np.arange(nlp.row_count) == row), 0.0)[2])
        if row in in_cones or bend.diagonal().min() < 0 or np.count_nonzero(bend.diagonal()) < bend.count_nonzero():
            raise NotConic("a cost is not convex")
        curvatures[[row]] = bend.diagonal()
    return _with_squares(conic, curvatures.tocsr()[plain])


def _with_squares(conic: Conic, curvatures: sparse.csr_array) -> Conic:
    """Add ½·curvatures·x² to the rows, through a further variable t ≥ x² for each x that has a curvature."""
    squared, size = np.unique(curvatures.indices), len(conic.slopes)
    count, every = len(squared), np.arange(len(squared))
    places = np.append(_PARTS * every, _PARTS * every + 2), np.append(size + every, squared)  # (u, v, a) = (t, 1, x)
    added = sparse.csr_array((np.ones(2 * count), places), shape=(_PARTS * count, size + count))
    widened = sparse.hstack([conic.cones, sparse.csr_array((conic.cones.shape[0], count))])
    return replace(
        conic,
        hessian=sparse.csr_array(sparse.block_diag([conic.hessian, sparse.csr_array((count, count))])),
        slopes=np.append(conic.slopes, np.zeros(count)),
        lower=np.append(conic.lower, np.zeros(count)),
        upper=np.append(conic.upper, np.maximum(conic.lower**2, conic.upper**2)[squared]),
        rows=sparse.csr_array(sparse.hstack([conic.rows, curvatures[:, squared] / 2])),
        cones=sparse.csr_array(sparse.vstack([widened, added])),
        cone_offsets=np.append(conic.cone_offsets, np.tile([0.0, 1.0, 0.0, 0.0], count)),
    )


def _open_cones(model: Any) -> list[str]:
    """Replace each cone by a row for each of its parts. A free anchor keeps a constant part from being dropped."""
    model.cone_anchor = Var([0])
    names = []
    for cones in [component for component in model.component_objects(Constraint) if isinstance(component, Cones)]:
        block, name, count = cones.parent_block(), cones.local_name, _PARTS * len(cones.row_upper)
        terms = [
            Term(part.expression, np.where(part.rows >= 0, _PARTS * part.rows + at, -1))
            for at, part in zip(range(_PARTS), cones.affine, strict=True)
        ]
        anchors = Term(pick(model.cone_anchor, np.zeros(count, int)), np.arange(count))
        cones.terms = None  # so that deleting it builds no row
        block.del_component(cones)
        block.add_component(name, rows := Rows(range(count), *terms, anchors))
        names.append(rows.name)
    return names


def _quadratic_rows(extraction: Extraction) -> Array:
    """Return the rows that bound a quadratic from above, as CVaR does with a cost. Refuse any other curved row."""
    found, has_lower = [np.empty(0, int)], np.append(extraction.nlp.row_lower > -np.inf, [False, False])
    for terms in extraction.nlp.terms:
        for shape, rows in zip(terms.signature.shapes, terms.rows, strict=True):
            degree = _degree(shape, terms.variables >= 0)
            if ((rows == OBJECTIVE) & (degree > 2)).any():
                raise NotConic("a cost is neither linear nor quadratic")
            found.append(rows[(rows >= 0) & (degree == 2)])
            if len(curved := rows[(rows >= 0) & (degree > np.where(has_lower[rows], 1, 2))]):
                at, spans = np.flatnonzero(extraction.rows == curved[0])[0], extraction.constraints.items()
                name = next(name for name, span in spans if span.start <= at < span.positions.stop)
                raise NotConic(f"the constraint {name} is not linear")
    return np.unique(np.concatenate(found))


def _degree(shape: Shape, is_free: Array) -> Any:
    """Return each term's degree as a polynomial in its free variables, or infinity."""
    operation, *operands = shape
    if operation in ("variable", "constant", "literal"):
        return is_free[operands[0]].astype(float) if operation == "variable" else 0.0
    degrees = [_degree(operand, is_free) for operand in operands]
    if operation in ("sum", "negation"):
        return reduce(np.maximum, degrees, 0.0)
    if operation == "product":
        return degrees[0] + degrees[1]
    if operation == "division":
        return np.where(degrees[1] > 0, np.inf, degrees[0])
    if operation == "power" and operands[1][0] == "literal" and operands[1][1] in (0, 1, 2):
        return sum([degrees[0]] * int(operands[1][1]))
    return np.where(sum(degrees) > 0, np.inf, 0.0)
