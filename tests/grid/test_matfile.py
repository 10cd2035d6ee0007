"""MAT-files, as SciPy writes them."""

import struct
import zlib

import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

from opfdist.errors import InputError
from opfdist.formats.load import load
from opfdist.formats.matpower import matfile
from opfdist.formats.matpower.evaluator import evaluate
from tests.grid.cases import INPUTS, assert_same_grid

SOURCE = INPUTS / "edited_by_hand.m"
HEADER = b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM"


@pytest.fixture
def mpc():
    return evaluate(SOURCE.read_text(encoding="utf-8"), "")["mpc"]


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("variable", ["mpc", "my_case", None])
def test_a_struct_or_separate_variables(tmp_path, mpc, variable, compressed):
    savemat(tmp_path / "case.mat", {variable: mpc} if variable else mpc, do_compression=compressed)
    assert_same_grid(load(tmp_path / "case.mat"), load(SOURCE))


def test_sparse_user_constraints_are_named(tmp_path, mpc):
    savemat(tmp_path / "case.mat", {"mpc": mpc | {"A": sparse.eye(3, format="csc"), "baseMVA": np.uint8(100)}})
    assert "user constraints (A)" in load(tmp_path / "case.mat").notes[0]


def test_several_cases_are_not_guessed_between(tmp_path, mpc):
    savemat(tmp_path / "case.mat", {"summer": mpc, "winter": mpc})
    with pytest.raises(InputError, match=r"several cases \(summer, winter\)"):
        load(tmp_path / "case.mat")


def test_sizes_are_checked_before_memory_is_taken(monkeypatch):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data

    cell = element(6, struct.pack("<II", 1, 0)) + element(5, struct.pack("<ii", 2**30, 2**30)) + element(1, b"")
    with pytest.raises(InputError, match="beyond the limit"):
        matfile.read_variables(HEADER + element(14, cell), "f.mat")
    monkeypatch.setattr(matfile, "MAX_UNPACKED_BYTES", 2**20)
    with pytest.raises(InputError, match="unpacks to more than the limit of 1 MiB"):
        matfile.read_variables(HEADER + element(15, zlib.compress(bytes(2**21))), "f.mat")


@pytest.mark.parametrize("start", [b"MATLAB 7.3 MAT-file", b"# Created by Octave"])
def test_other_versions_say_how_to_save(start):
    with pytest.raises(InputError, match="'-v7'"):
        matfile.read_variables(start.ljust(600), "f.mat")
