"""What Windows does differently, played by mocks."""

import ctypes
import errno
import io
import os
import struct
import sys
from types import SimpleNamespace

import pytest

import opfdist
from opfdist.cli import output
from opfdist.formats import folder
from opfdist.opf import memory


@pytest.fixture
def on_windows(monkeypatch):
    """Only the given module is told so, since other libraries would look for their Windows parts."""

    def pretend(module, **streams):
        monkeypatch.setattr(module, "sys", SimpleNamespace(platform="win32", **streams))

    return pretend


def test_the_memory_is_known(on_windows, monkeypatch):
    def fill(status):
        assert struct.unpack_from("<I", status)[0] == ctypes.sizeof(status) == 64
        struct.pack_into("<IIQQ", status, 0, 64, 35, 8 * 2**30, 5 * 2**30)

    on_windows(memory)
    monkeypatch.setattr(memory, "_CONTAINER_LIMITS", ())
    library = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr(ctypes, "windll", library, raising=False)
    assert memory.machine_bytes() == 8 * 2**30


def test_a_table_that_is_open_in_excel_is_refused_and_nothing_is_lost(on_windows, monkeypatch, tmp_path):
    kind = folder.FolderKind("result", ["list"], lambda path: dict.fromkeys(sorted(os.listdir(path)), True))
    for name in ("bus.csv", "gen.csv"):
        (tmp_path / name).touch()

    def rename(old, new):
        if old.name == "gen.csv":
            raise PermissionError(errno.EACCES, "The file is being used by another process")

    on_windows(folder)
    monkeypatch.setattr(os, "rename", rename)
    with pytest.raises(opfdist.InputError, match="gen.csv is open in another program"), kind.replacing(tmp_path):
        pass
    assert sorted(os.listdir(tmp_path)) == ["bus.csv", "gen.csv"]


def test_a_draft_is_made_with_its_folders_own_permissions(monkeypatch, tmp_path):
    """Windows turns the mode 0o700 into an access list that the files keep when they are moved into place."""
    modes, mkdir = [], os.mkdir
    monkeypatch.setattr(os, "mkdir", lambda path, mode=0o777: modes.append(mode) or mkdir(path, mode))
    with folder.FolderKind("result", [], lambda path: {}).replacing(tmp_path / "out") as draft:
        (draft / "bus.csv").touch()
    assert set(modes) == {0o777}
    assert [path.name for path in tmp_path.rglob("*")] == ["out", "bus.csv"]


def test_progress_needs_no_escape_codes(monkeypatch):
    """The classic console prints them as they are."""
    console = io.StringIO()
    monkeypatch.setattr(output, "on_terminal", lambda: True)
    monkeypatch.setattr(sys, "stderr", console)
    output.ProgressDisplay().start("aladin")
    output.tell("done")
    line = ""
    for piece in console.getvalue().removesuffix("\n").split("\r"):
        line = piece + line[len(piece) :]
    assert line.rstrip() == "done"


def test_a_reader_that_has_gone_is_no_error(on_windows, tmp_path):
    """Windows reports a closed pipe as an invalid argument."""

    def write(text):
        raise OSError(errno.EINVAL, "Invalid argument")

    with open(tmp_path / "pipe", "wb") as pipe:
        errors = io.StringIO()
        on_windows(output, stdout=SimpleNamespace(write=write, fileno=pipe.fileno), stderr=errors)
        output.print_text("answer")
    assert errors.getvalue() == ""
