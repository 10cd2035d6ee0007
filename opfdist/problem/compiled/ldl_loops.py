"""The loops of the compiled LDLᵀ; `supernodal` prepares their arrays.

Column j of the factor is `data[starts[j] : starts[j + 1]]`, with its `rows` beside it. It begins with 1/D[j], on the
diagonal. Supernode s is the columns from `firsts[s]` to before `firsts[s + 1]`. Each of them has the rows of the next,
so they all end with the same outer rows.
"""

from __future__ import annotations

from opfdist.problem.compiled.machine import Floats, Ints, loop, wide


@loop
def find_heights(count: int, parents: Ints, heights: Ints) -> None:
    """Count the steps from each node of a tree down to its furthest leaf. A node comes before its parent."""
    for node in range(count):
        if parents[node] >= 0:
            heights[parents[node]] = max(heights[parents[node]], heights[node] + 1)


@loop
def copy_pattern(size: int, old_starts: Ints, old_rows: Ints, renamed: Ints, starts: Ints, rows: Ints) -> None:
    """Renumber the pattern of a strictly lower factor, and add the diagonal."""
    for old in range(size):
        at = starts[renamed[old]]
        rows[at] = renamed[old]
        for entry in range(old_starts[old], old_starts[old + 1]):
            at += 1
            rows[at] = renamed[old_rows[entry]]


@loop
def _find(rows: Ints, low: int, high: int, row: int) -> int:
    """Return the place of a row that is among those from `low` to before `high`."""
    while low + 16 < high and rows[low + 16] <= row:
        low += 16
    while rows[low] < row:
        low += 1
    return low


@loop
def find_slots(count: int, ones: Ints, others: Ints, places: Ints, starts: Ints, rows: Ints, slots: Ints) -> None:
    """Find where the matrix's entries (ones[k], others[k]) lie in the factor."""
    for k in range(count):
        one, other = places[ones[k]], places[others[k]]
        column = min(one, other)
        slots[k] = _find(rows, starts[column], starts[column + 1], max(one, other))


@loop
def map_updates(count: int, firsts: Ints, starts: Ints, rows: Ints, heads: Ints, maps: Ints, is_dry: int) -> int:
    """List where each supernode's outer rows lie in each later supernode that it updates, counted from a column's end.

    `heads` holds the first column of each column's supernode. Return the list's length, which is all a dry run finds.
    """
    length = 0
    for node in range(count):
        end, head = starts[firsts[node + 1]], -1
        for outer in range(starts[firsts[node + 1] - 1] + 1, end):
            column = rows[outer]
            if heads[column] != head:
                head, at, stop = heads[column], starts[column], starts[column + 1]
                if is_dry == 0:
                    for entry in range(outer, end):
                        at = _find(rows, at, stop, rows[entry])
                        maps[length + entry - outer] = at - stop
                length += end - outer
    return length


@loop
def add_at(count: int, slots: Ints, values: Floats, sums: Floats) -> None:
    for k in range(count):
        sums[slots[k]] += values[k]


@loop
def _combine(first: int, last: int, length: int, starts: Ints, data: Floats, pivots: Floats, work: Floats) -> None:
    """Find what some columns of one supernode take from a later column, with which they share `length` rows."""
    for i in wide(length):
        work[i] = 0.0
    k = first
    while k + 4 <= last:
        a, b, c, d = starts[k + 1] - length, starts[k + 2] - length, starts[k + 3] - length, starts[k + 4] - length
        p, q, r, s = data[a] * pivots[k], data[b] * pivots[k + 1], data[c] * pivots[k + 2], data[d] * pivots[k + 3]
        for i in wide(length):
            work[i] += (p * data[a + i] + q * data[b + i]) + (r * data[c + i] + s * data[d + i])
        k += 4
    while k < last:
        a = starts[k + 1] - length
        p = data[a] * pivots[k]
        for i in wide(length):
            work[i] += p * data[a + i]
        k += 1


@loop
def _eliminate(first: int, last: int, starts: Ints, data: Floats, pivots: Floats, work: Floats) -> None:
    """Finish the columns of a supernode that has had the updates of all earlier ones."""
    for column in range(first, last):
        own = starts[column]
        length = starts[column + 1] - own
        if column - first >= 4:
            _combine(first, column, length, starts, data, pivots, work)
            for i in range(length):
                data[own + i] -= work[i]
        else:
            for k in range(first, column):
                a = starts[k + 1] - length
                p = data[a] * pivots[k]
                for i in range(length):
                    data[own + i] -= p * data[a + i]
        pivots[column] = data[own]
        inverse = data[own] = 1.0 / data[own]
        for i in range(1, length):
            data[own + i] *= inverse


@loop
def factorise(
    count: int,
    firsts: Ints,
    starts: Ints,
    rows: Ints,
    heads: Ints,
    maps: Ints,
    data: Floats,
    pivots: Floats,
    work: Floats,
) -> None:
    """Turn the matrix in `data` into its factor. Each supernode updates the columns of its outer rows at once."""
    mapped = 0  # the end of the present map
    for node in range(count):
        first, last = firsts[node], firsts[node + 1]
        _eliminate(first, last, starts, data, pivots, work)
        end, head = starts[last], -1
        for a in range(starts[last - 1] + 1, end):
            column, length = rows[a], end - a
            if heads[column] != head:
                head = heads[column]
                mapped += length
            target, at, p = starts[column + 1], mapped - length, data[a] * pivots[last - 1]
            if last - first == 1:
                for i in range(length):
                    data[target + maps[at + i]] -= p * data[a + i]
            elif last - first == 2:
                b = starts[last - 1] - length
                q = data[b] * pivots[first]
                for i in range(length):
                    data[target + maps[at + i]] -= p * data[a + i] + q * data[b + i]
            elif last - first <= 4:
                b, c, d = starts[last - 1] - length, starts[last - 2] - length, starts[first + 1] - length
                q, r, s = data[b] * pivots[last - 2], data[c] * pivots[last - 3], data[d] * pivots[first]
                if last - first == 3:
                    s = 0.0
                for i in range(length):
                    data[target + maps[at + i]] -= (p * data[a + i] + q * data[b + i]) + (
                        r * data[c + i] + s * data[d + i]
                    )
            else:
                _combine(first, last, length, starts, data, pivots, work)
                for i in range(length):
                    data[target + maps[at + i]] -= work[i]


@loop
def forward(size: int, starts: Ints, rows: Ints, data: Floats, order: Ints, rhs: Floats, x: Floats) -> None:
    """x = L⁻¹·P·rhs"""
    for column in range(size):
        x[column] = rhs[order[column]]
    for column in range(size):
        value = x[column]
        for entry in range(starts[column] + 1, starts[column + 1]):
            x[rows[entry]] -= data[entry] * value


@loop
def forward_two(
    size: int, starts: Ints, rows: Ints, data: Floats, order: Ints, one: Floats, other: Floats, x: Floats, y: Floats
) -> None:
    """The same for two right sides, in one pass over the factor."""
    for column in range(size):
        x[column], y[column] = one[order[column]], other[order[column]]
    for column in range(size):
        p, q = x[column], y[column]
        for entry in range(starts[column] + 1, starts[column + 1]):
            x[rows[entry]] -= data[entry] * p
            y[rows[entry]] -= data[entry] * q


@loop
def _substitute(column: int, value: float, starts: Ints, rows: Ints, data: Floats, x: Floats) -> None:
    """The latest rows come first, since the sum need not wait for them."""
    value *= data[starts[column]]
    for entry in range(starts[column + 1] - 1, starts[column], -1):
        value -= data[entry] * x[rows[entry]]
    x[column] = value


@loop
def backward(
    size: int, starts: Ints, rows: Ints, data: Floats, places: Ints, half: Floats, x: Floats, solution: Floats
) -> None:
    """solution = Pᵀ·L⁻ᵀ·D⁻¹·half, by way of x."""
    for column in range(size - 1, -1, -1):
        _substitute(column, half[column], starts, rows, data, x)
    for row in range(size):
        solution[row] = x[places[row]]


@loop
def forward_on(count: int, reach: Ints, starts: Ints, rows: Ints, data: Floats, x: Floats, half: Floats) -> None:
    """Add L⁻¹·x to `half`, and clear x. It must be zero outside `reach`, which holds the ancestors of its members."""
    for k in range(count):
        column = reach[k]
        value, x[column] = x[column], 0.0
        half[column] += value
        for entry in range(starts[column] + 1, starts[column + 1]):
            x[rows[entry]] -= data[entry] * value


@loop
def backward_on(count: int, reach: Ints, starts: Ints, rows: Ints, data: Floats, half: Floats, x: Floats) -> None:
    """x = L⁻ᵀ·D⁻¹·half, on `reach` alone."""
    for k in range(count - 1, -1, -1):
        _substitute(reach[k], half[reach[k]], starts, rows, data, x)


@loop
def add_product(count: int, ones: Ints, others: Ints, values: Floats, x: Floats, product: Floats) -> None:
    """Add the product with a symmetric matrix, given by its entries on one side of the diagonal and on it."""
    for k in range(count):
        one, other = ones[k], others[k]
        product[one] += values[k] * x[other]
        if one != other:
            product[other] += values[k] * x[one]


@loop
def add_packed(count: int, places: Ints, packed: Floats, width: int, matrix: Floats) -> None:
    """Add a symmetric block, given as the rows of its lower triangle, at these rows and columns of a dense matrix."""
    at = 0
    for i in range(count):
        for j in range(i):
            matrix[places[i] * width + places[j]] += packed[at + j]
            matrix[places[j] * width + places[i]] += packed[at + j]
        matrix[places[i] * (width + 1)] += packed[at + i]
        at += i + 1


@loop
def find_spans(size: int, parents: Ints, crowds: Ints, lows: Ints, free: Ints, bases: Ints) -> None:
    """Number the chosen rows, so that those in each node's subtree are the `crowds[node]` from `lows[node]` on.

    At first `crowds` is 1 at the chosen rows. `free` ends as their numbers, and `bases` as the `lows` of the roots.
    """
    for node in range(size):
        if parents[node] >= 0:
            crowds[parents[node]] += crowds[node]
    total = 0
    for node in range(size - 1, -1, -1):
        parent = parents[node]
        if parent >= 0:
            lows[node], bases[node] = free[parent], bases[parent]
            free[parent] += crowds[node]
        else:
            lows[node] = bases[node] = total
            total += crowds[node]
        free[node] = lows[node]


@loop
def spread_units(
    count: int,
    reach: Ints,
    lows: Ints,
    crowds: Ints,
    homes: Ints,
    heads: Ints,
    starts: Ints,
    rows: Ints,
    data: Floats,
    x: Floats,
) -> None:
    """Turn the chosen unit vectors in x into X = L⁻¹·x. X[node, number] is x[homes[node] + number], within its span.

    Four columns of one supernode and span update their common rows together.
    """
    k = 0
    while k < count:
        node, width = reach[k], 1
        low, crowd = lows[node], crowds[node]
        if k + 3 < count and (heads[reach[k + 3]] == heads[node] and crowds[node + 3] == crowd):
            width = 4
        common = (starts[node + width] - starts[node + width - 1] - 1) * (width == 4)
        for column in range(node, node + width):
            source = homes[column] + low
            for entry in range(starts[column] + 1, starts[column + 1] - common):
                target, p = homes[rows[entry]] + low, data[entry]
                for i in wide(crowd):
                    x[target + i] -= p * x[source + i]
        for back in range(common, 0, -1):
            a, b, c, d = homes[node] + low, homes[node + 1] + low, homes[node + 2] + low, homes[node + 3] + low
            p, q = data[starts[node + 1] - back], data[starts[node + 2] - back]
            r, s = data[starts[node + 3] - back], data[starts[node + 4] - back]
            target = homes[rows[starts[node + 1] - back]] + low
            for i in wide(crowd):
                x[target + i] -= (p * x[a + i] + q * x[b + i]) + (r * x[c + i] + s * x[d + i])
        k += width


@loop
def add_squares(
    count: int, nodes: Ints, lows: Ints, crowds: Ints, homes: Ints, pivots: Floats, x: Floats, lines: Ints, w: Floats
) -> None:
    """Add the lower triangle of XᵀD⁻¹X to w, whose entry (i, j) is w[lines[i] + j]. Like spans go four at a time."""
    k = 0
    while k < count:
        node = nodes[k]
        low, crowd = lows[node], crowds[node]
        a, p = homes[node] + low, 1.0 / pivots[node]
        if k + 3 < count and (lows[nodes[k + 3]] == low and crowds[nodes[k + 3]] == crowd):
            b, c, d = homes[nodes[k + 1]] + low, homes[nodes[k + 2]] + low, homes[nodes[k + 3]] + low
            q, r, s = 1.0 / pivots[nodes[k + 1]], 1.0 / pivots[nodes[k + 2]], 1.0 / pivots[nodes[k + 3]]
            for i in range(crowd):
                line, e, f, g, h = lines[low + i] + low, p * x[a + i], q * x[b + i], r * x[c + i], s * x[d + i]
                for j in wide(i + 1):
                    w[line + j] += (e * x[a + j] + f * x[b + j]) + (g * x[c + j] + h * x[d + j])
            k += 4
        else:
            for i in range(crowd):
                line, e = lines[low + i] + low, p * x[a + i]
                for j in wide(i + 1):
                    w[line + j] += e * x[a + j]
            k += 1
