"""A damaged file gives a sound grid or an InputError that names it, and nothing else."""

import io
import json
import random
import re

import pytest
from scipy.io import savemat

from opfdist.errors import InputError
from opfdist.formats.load import load
from opfdist.formats.matpower.evaluator import evaluate
from opfdist.formats.matpower.writer import write_case
from opfdist.grid.summary import summarise
from tests.grid.cases import INPUTS, READABLE

pytestmark = pytest.mark.filterwarnings("error")

NUMBERS = ["0", "1", "-1", "2", "3", "4", "0.5", "1e308", "-1e308", "1e-320", "Inf", "-Inf", "NaN", "1e18"]
OPERANDS = [*NUMBERS, "[]", "{}", "'a'", "''", "x", "c", "s", "s.x", "x'", "true", "end", ":", "zeros(0, 3)", "(x > 1)"]
FORMS = [
    *(f"(? {operator} ?)" for operator in ("+", "*", "/", "^", ".^", ":", "==", "&", "||")),
    *(f"{name}(?)" for name in ("x", "c", "sum", "max", "any", "find", "sqrt", "size", "ones", "length", "-", "~")),
    *("x(?, ?)", "c{?}", "[? ?]", "[?; ?]", "{?, ?}", "{?; ?}", "min(?, ?)", "size(?, ?)", "zeros(?, ?)", "(?:?:?)"),
]
TARGETS = ["x", "x(?)", "x(?, ?)", "c{?}", "c(?)", "s.x", "s.x(?, ?)", "y(?, ?)", "y{?}", "[x, c]", "x.a"]
FIELDS = ["baseMVA", "version", "bus", "gen", "branch", "gencost", "dcline", "dclinecost", "bus_name"]


def check(path):
    """Load the file, and say whether it was accepted."""
    try:
        grid = load(path)
    except InputError as error:
        assert path.stem in str(error)
        return False
    json.dumps(summarise(grid), allow_nan=False)
    return True


def expression(rng, depth):
    if depth == 0 or rng.random() < 0.3:
        return rng.choice(OPERANDS)
    return re.sub(r"\?", lambda _: expression(rng, depth - 1), rng.choice(FORMS))


def mutated(text, rng):
    start = rng.randrange(len(text))
    number = rng.choice(list(re.finditer(r"(?<=\t)[-\d.]+", text)))
    lines = text.splitlines(keepends=True)
    line = rng.randrange(len(lines))
    return rng.choice(
        [
            text[:start] + text[start + rng.randint(1, 40) :],
            text[:start] + rng.choice("[](){};,:'\"%.=-e\n \t") + text[start:],
            "".join(lines[:line] + [rng.choice(lines)] * rng.randint(0, 2) + lines[line + 1 :]),
            text + f"mpc.{rng.choice(FIELDS)} = {expression(rng, 1)};\n",
            *[text[: number.start()] + rng.choice(NUMBERS) + text[number.end() :]] * 3,
        ]
    )


@pytest.mark.parametrize("seed", range(2))
def test_mutated_case_files(tmp_path, seed):
    rng, path, accepted = random.Random(seed), tmp_path / "mutant.m", []
    for _ in range(60):
        text = rng.choice(READABLE).read_text(encoding="utf-8")
        for _ in range(rng.randint(1, 2)):
            text = mutated(text, rng)
        path.write_text(text, encoding="utf-8")
        accepted.append(check(path))
        if accepted[-1]:
            written = tmp_path / f"written{len(accepted)}.m"
            write_case(load(path), written)
            assert check(written)
    assert any(accepted) and not all(accepted)


@pytest.mark.parametrize("seed", range(2))
def test_random_statements(seed):
    rng, accepted = random.Random(seed), 0
    for _ in range(2000):
        statement = re.sub(r"\?", lambda _: expression(rng, rng.randint(0, 2)), f"{rng.choice(TARGETS)} = ?;")
        try:
            accepted += "x" in evaluate(f"x = [1 2; 3 4]; c = {{'a'; 2}}; s.x = 1:3;\n{statement}", "f.m")
        except InputError as error:
            assert str(error).startswith("f.m, line 2: ")
    assert accepted > 100


@pytest.mark.parametrize("seed", range(2))
def test_mutated_mat_files(tmp_path, seed):
    rng, path, buffer, accepted = random.Random(seed), tmp_path / "mutant.mat", io.BytesIO(), []
    savemat(buffer, evaluate((INPUTS / "edited_by_hand.m").read_text(encoding="utf-8"), ""), do_compression=seed % 2)
    for _ in range(120):
        data = bytearray(buffer.getvalue())
        for _ in range(rng.randint(1, 6)):
            data[rng.randrange(128, len(data))] = rng.choice([0, 1, 2, 14, 127, 255, rng.randrange(256)])
        path.write_bytes(data[: rng.choice([None, None, rng.randrange(len(data))])])
        accepted.append(check(path))
    assert not all(accepted)
