"""The subset of MATLAB."""

from math import inf, nan

import numpy as np
import pytest

from opfdist.errors import InputError
from opfdist.formats.matpower import scanner
from opfdist.formats.matpower.evaluator import evaluate

STATEMENTS = {
    "x = [50/3 -50/3];": [[50 / 3, -50 / 3]],
    "x = [1 - 2, 1-2, 1 -2, 1 + 2 +3];": [[-1, -1, 1, -2, 3, 3]],
    "a = 2; x = [a (1) a(1) -a a' (a -1)];": [[2, 1, 2, -2, 2, 1]],
    "x = [-2^2, 2^-1, 2^3^2, 2*-3, ~0 + 1, 1./[2 4]];": [[-4, 0.5, 64, -6, 2, 0.5, 0.25]],
    "x = [1e3 1.E-1 .5 5. 1d2 Inf -Inf NaN];": [[1000, 0.1, 0.5, 5, 100, inf, -inf, nan]],
    "x = [1 2 % one ]\n\n 3 4];": [[1, 2], [3, 4]],
    "x = [1 2 ... more\n 3; ...\n 4 5 ...\n 6];": [[1, 2, 3], [4, 5, 6]],
    "x = [1, 2, ; 3, 4;;];": [[1, 2], [3, 4]],
    "x = [1 2\n%{\n3 4\n%{\n%}\n5 6\n%}\n7 8];": [[1, 2], [7, 8]],
    "x = [1 2; 3 12/sqrt(9); 5 6];": [[1, 2], [3, 4], [5, 6]],
    "a = [1 2; 3 4]; x = [a(1,2) 3 4];": [[2, 3, 4]],
    "a = [1 2; 3 4]; x = [a' a(:, end); 7:9];": [[1, 3, 2], [2, 4, 4], [7, 8, 9]],
    "a = [1 2; 3 4]; x = [a(:)' a(3) a([1 4]) a(a > 2)'];": [[1, 3, 2, 4, 2, 1, 4, 3, 4]],
    "x = [1 2; 3 4]; y = x; y(1, 1) = 9;": [[1, 2], [3, 4]],
    "s.a = [1 2]; t = s; t.a(1) = 9; x = s.a;": [[1, 2]],
    "x = [1 2; 3 4]; x(:, [1 2]) = x(:, [2 1]);": [[2, 1], [4, 3]],
    "x = [1 2]; x(end + 1, :) = [3; 4]; x(1, 4) = 5;": [[1, 2, 0, 5], [3, 4, 0, 0]],
    "x = [1 2; 3 4; 5 6]; x(x(:, 1) == 3, :) = []; x(:, 1) = [];": [[2], [6]],
    "x = zeros(2); x(:) = 1:4;": [[1, 3], [2, 4]],
    "x = []; x(:, 2) = [1; 2];": [[0, 1], [0, 2]],
    "x = 0:0.1:0.3;": [[0, 0.1, 0.2, 0.3]],
    "x = [5:-2:1 3:2];": [[5, 3, 1]],
    "a = [Inf 1; Inf Inf]; x = find(isinf(a(:, 1)) & ...\n isinf(a(:, 2)));": [[2]],
    "a = [1 5; 3 2]; x = [sum(a) max(a(1, :)) min(a(:), 2)' size(a, 1) numel(a)];": [[4, 7, 5, 1, 2, 2, 2, 2, 4]],
    "x = [round(2.5) round(-2.5) sin(acos(0.6)) abs(-pi) / pi];": [[3, -3, 0.8, 1]],
    "if 0, x = unknown(1); elseif [1 1], x = 2; else x = 3; end": [[2]],
    "x = 1; if isempty([]) || unknown\n return\n end\n x = 2;": [[1]],
    "[a, b, ~, ~, ~, ~, ~, ~, ~, ~, ~, x] = idx_brch;": [[14]],
    "define_constants; c = idx_dcline; x = [PC1 MU_PMAX ANGMIN NCOST c.LOSS0];": [[11, 22, 12, 4, 16]],
    "s.if.lims = {'a', 7; 'b', 8}; x = s.if.lims{2, 2};": [[8]],
    "a = [1 2]; c = {a, 3; 'b', [4; 5]}; a(1) = 9; d = c; x = [d{1, 1} d{2, 2}(2)];": [[1, 2, 5]],
    "c = {{1, [2 3]}, 4}; c{3} = [5 6]; c = [c, [7 8]]; x = [numel(c) c{1}{2} c{3} c{4}];": [[4, 2, 3, 5, 6, 7, 8]],
    "c = {struct('a', [1 2], 'b', 'text')}; x = c{1}.a; x(1) = 9; x = [x c{1}.a];": [[9, 2, 1, 2]],
}


@pytest.mark.parametrize("text", STATEMENTS)
def test_statements_mean_what_they_do_in_matlab(text):
    np.testing.assert_allclose(evaluate(text, "f.m")["x"], np.array(STATEMENTS[text], dtype=float), strict=True)


def test_names_keep_quotes_and_comment_signs():
    names = evaluate("x = {\n'it''s; 5% ]';\n'b' % note\n\"c\"}; x{4} = 'd';", "f.m")["x"]
    assert names.tolist() == [["it's; 5% ]"], ["b"], ["c"], ["d"]]


def test_a_function_gives_only_its_outputs():
    assert list(evaluate("function [a, b] = my-case.v2()\nc = 1; b = 2; a = 3;\nend\n", "f.m")) == ["a", "b"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("system('ls');", "`system` is neither"),
        ("x = eval('1');", "`eval` is neither"),
        ("load data.mat", "command `load`"),
        ("!ls", "not expected"),
        ("for k = 1:3, end", "`for` is not part"),
        ("x = @(a) a;", "character '@'"),
        ("Vbase = 1; x = vbase;", "Did you mean Vbase"),
        ("x = [1 2; 3];", "has 1 entries"),
        ("x = [1 0,5; 2 0,7];", "decimals with a point"),
        ("x = [1,,2];", "',' is not expected"),
        ("x = [1.2.3];", "not expected"),
        ("x = [1 2\n", "never closed"),
        ("%{\nx = 1;", "never closed"),
        ("x = 'open", "not closed"),
        ("if 1\nx = 1;", "no matching `end`"),
        ("x = [1 2] * [3; 4];", "between matrices"),
        ("x = [1 2] + [1 2 3];", "cannot combine"),
        ("x = sqrt(-1);", "real number"),
        ("x = (-8)^(1/3);", "real number"),
        ("x = 3i;", "not expected"),
        ("x = [1 2]; y = x(0);", "subscript 0"),
        ("x = [1 2]; y = x(2, 1);", "no row 2"),
        ("x = [1 2]; x(1, :) = [1 2 3];", "cannot be assigned"),
        ("x = 1; x.a = 1;", "not a struct"),
        ("x = zeros(1e5);", "beyond the limit"),
        ("x = 1:1e12;", "beyond the limit"),
        ("x = 1; x(1e6, 1e6) = 1;", "beyond the limit"),
        ("x = (1:1e5) + (1:1e5)';", "beyond the limit"),
        ("x = ones(1000);" + "y = x;" * 100, "entries in all"),
        ("s.a = 1;" + "s.a = s; s.b = s;" * 14 + "t = s;" * 100, "limit of"),
        ("s.a = 1;" + "s.a = s;" * 100, "nesting"),
        ("c = {1};" + "c = {c};" * 100, "nesting"),
        ("c = {ones(1000)}; c(1:1000) = c; d = c;", "entries in all"),
        ("s = struct('a', {1, 2});", "not evaluated with these arguments"),
        ("x = 'ab';" + "x = [x x];" * 40, "beyond the limit"),
        ("x = " + "(" * 10_000, "nesting"),
        ("x = " + "[" * 10_000, "nesting"),
        ("x = " + "-" * 10_000, "nesting"),
        ("if 1, " * 10_000, "nesting"),
    ],
    ids=lambda value: value[:30],
)
def test_anything_else_is_refused_with_its_line(text, cause):
    with pytest.raises(InputError, match=r"^f\.m, line 3: ") as error:
        evaluate("% a case\nfirst = 1;\n" + text, "f.m")
    assert cause in str(error.value)


def test_a_long_sum_needs_no_recursion():
    assert evaluate("x = " + "1+" * 5000 + "1;", "f.m")["x"] == 5001


@pytest.mark.parametrize("row_end", [";\n", "\n", "; % a remark\n", "; ...\n", ";"])
def test_plain_rows_do_not_count_as_tokens(monkeypatch, row_end):
    monkeypatch.setattr(scanner, "MAX_TOKENS", 100)
    matrix = np.random.default_rng(0).normal(size=(3000, 4))
    text = "x = [" + "".join("\t".join(map(repr, row)) + row_end for row in matrix.tolist()) + "];"
    np.testing.assert_array_equal(evaluate(text, "f.m")["x"], matrix)
    with pytest.raises(InputError, match="limit of 100 tokens"):
        evaluate("x = 1;" * 100, "f.m")


def test_a_short_row_in_a_large_matrix_is_found():
    with pytest.raises(InputError, match="line 20002: this row has 2 entries, where other rows of the matrix have 3"):
        evaluate("x = [\n" + "1 2 3;\n" * 20_000 + "1 2;\n" + "1 2 3;\n" * 20_000 + "];", "f.m")
