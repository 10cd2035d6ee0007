"""Reading text, and writing files and result tables."""

import os

import numpy as np
import pandas as pd
import pytest

from opfdist.errors import InputError, InputWarning
from opfdist.formats.atomic import write_text
from opfdist.formats.tables.output import read_written, write_table
from opfdist.formats.text import decode, read_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_encodings_and_line_ends(encoding):
    assert decode("Süd – 5 €\r\nb\rc\n".encode(encoding), "f") == "Süd – 5 €\nb\nc\n"


@pytest.mark.parametrize("data", ["Su\u0308d Köln Rée".encode(), "Süd Köln ".encode() + "Rée".encode("cp1252")])
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_separate_accents_and_stray_bytes(data):
    assert decode(data, "f") == "Süd Köln Rée"


@pytest.mark.parametrize(("data", "cause"), [(b"PK\3\4\0\0\0\0", "binary.*as CSV"), (b"\xff\xfea\0b", "cut short")])
def test_what_is_not_text_is_refused(data, cause):
    with pytest.raises(InputError, match=cause):
        decode(data, "f")


@pytest.mark.parametrize(("name", "encoding"), [("Север", "cp1251"), ("北区", "gbk"), ("東京", "shift_jis")])
def test_another_code_page_gets_a_warning(name, encoding, recwarn):
    decode(f"% {name}\n1\n".encode(encoding), "f", comment="%")
    assert not recwarn
    with pytest.warns(InputWarning, match="f is not UTF-8.* Line 3 then has '1,.*save the file as UTF-8"):
        decode(f"% {name}\r\nbus,region\r\n1,{name}".encode(encoding), "f", comment="%")


def test_only_regular_files_within_the_limit_are_read(tmp_path):
    (tmp_path / "large").write_bytes(b"x" * 11)
    for path, cause in ((tmp_path / "large", "larger"), (tmp_path, "a folder"), (tmp_path / "none", "no such file")):
        with pytest.raises(InputError, match=cause):
            read_text(path, limit=10)


def test_a_path_may_start_at_home(tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    (tmp_path / "day.csv").write_text("time")
    assert read_text("~/day.csv") == "time"


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "new" / "result.json"
    write_text(path, "old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(InputError, match=r"result\.json: .*No space left"):
        write_text(path, "new")
    assert (path.read_text(), list(path.parent.iterdir())) == ("old", [path])


def test_a_written_table_reads_back_exactly(tmp_path):
    names = ["=1+1", "-a", "@b", "+c", "'=d", "'e", "007", "NA", "", 'two,\n"lines"']
    values = [*np.random.default_rng(0).normal(size=7), 1e-300, np.inf, np.nan]
    frame = pd.DataFrame({"bus": range(10), "name": names, "=home": values, "on": True})
    write_table(frame.set_index("bus"), tmp_path / "t.csv")
    pd.testing.assert_frame_equal(read_written(tmp_path / "t.csv"), frame, check_exact=True)
    assert (
        (tmp_path / "t.csv").read_text().startswith("bus,name,'=home,on\n0,'=1+1,0.1257302210933933,True\n1,'-a,-0.1")
    )
