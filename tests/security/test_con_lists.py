"""The outages of RAW files: their emergency ratings, and lists in PSS/E's grammar."""

from pathlib import Path
from random import Random

import pandas as pd
import pytest

import opfdist
from opfdist import InputError
from opfdist.formats.outages import read_outages

FAULTS = Path(__file__).parents[1] / "data" / "faults"
LIST = """/PSS(R)E 35
COM made up
CONTINGENCY 'second circuit'  / either order, and any letter case
  open line from bus 2 to bus 1 ckt 'b '
END
CONTINGENCY TRANSFORMER
  DISCONNECT BRANCH FROM BUS 4 TO BUS 1 TO BUS 3
END
CONTINGENCY "O'HARE"
  OPEN THREEWINDING AT BUS 3 TO BUS 1 TO BUS 4 CIRCUIT 1
END
CONTINGENCY devices
  REMOVE UNIT G2 FROM BUS 2
  REMOVE LOAD B FROM BUS 2
  REMOVE SHUNT 1 FROM BUS 3
END
CONTINGENCY bank
  REMOVE SWSHUNT FROM BUS 3
END
CONTINGENCY busbar
  DISCONNECT BUS 3
END
END
"""


@pytest.fixture(scope="module")
def grid():
    return opfdist.load(FAULTS / "contingencies.raw")


def written(tmp_path, text):
    (tmp_path / "list.con").write_text(text)
    return tmp_path / "list.con"


def test_the_emergency_ratings_hold_after_an_outage():
    options = {"model": "dc", "outages": "branches", "objective": "redispatch", "workers": 1}
    assert opfdist.solve(FAULTS / "emergency_rating.raw", **options).objective == pytest.approx(0, abs=1e-3)
    normal = opfdist.solve(FAULTS / "emergency_rating.raw", emergency_rating=1, **options)
    assert normal.objective == pytest.approx(60, rel=1e-4)


@pytest.mark.parametrize(("listed", "name"), [("listed_outages.con", "FIRST"), ("named_outages.csv", "first")])
def test_results_name_an_outage_as_its_file_does(listed, name):
    path = FAULTS / listed
    result = opfdist.solve(path.with_suffix(".raw"), model="dc", objective="redispatch", outages=path, workers=1)
    assert result.outages[["outage", "status", "file_id"]].to_numpy().tolist() == [[name, "secure", "1-2-1"]]
    assert result.branch["file_id"].tolist() == ["1-2-1", "1-2-2"]


def test_each_statement_takes_out_what_it_names(grid, tmp_path):
    found = {outage.name: outage for outage in read_outages(written(tmp_path, LIST), grid)}
    assert list(found) == ["second circuit", "TRANSFORMER", "O'HARE", "devices", "bank", "busbar"]
    assert [outage.numbers("branch").tolist() for outage in found.values()] == [[2], [4, 5, 6], [5], [], [], [3, 5]]
    assert (found["devices"].file_id, found["bank"].file_id) == ("2-G2, 2-b, 3-1", "3")
    options = {"objective": "losses", "control": "shunts", "workers": 1}
    result = opfdist.solve(grid, outages=tmp_path / "list.con", **options)
    assert result.status == "optimal" and result.extras["outages_skipped"] == 0
    assert result.outages["lost_load_mw"].tolist() == pytest.approx([0, 0, 0, 24, 0, 30])


def test_a_table_names_a_load_with_its_distributed_generation():
    grid = opfdist.load(FAULTS / "contingencies.raw")
    grid.load.loc[4] = grid.load.loc[2].to_dict() | {"p_mw": -4.0, "is_demand": False}
    (outage,) = read_outages(pd.DataFrame({"outage": ["a"], "element": "load", "id": "2-b"}), grid)
    assert grid.load["p_mw"][outage.numbers("load")].tolist() == [24, -4]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("REMOVE SWSHUNT FROM BUS 3", "SET BUS 3 LOAD TO 5 MW", "line 18: 'SET BUS 3 LOAD TO 5 MW' is not understood"),
        ("DISCONNECT BUS 3", "DISCONNECT BUS 3 DISPATCH", "line 21: .* is not understood"),
        ("ckt 'b '", "ckt 3", "line 4: contingencies has no branch between the buses 2 and 1 with the circuit '3'"),
        ("UNIT G2", "UNIT 7", "line 13: contingencies has no machine '7' at bus 2"),
        ("COM made up", "SINGLE BRANCH IN SUBSYSTEM 'ALL'", "line 2: .* lists outages by subsystem"),
        ("CONTINGENCY bank", "CONTINGENCY devices", "line 17: the name 'devices' is used twice"),
        ("END\nCONTINGENCY bank", "CONTINGENCY bank", "line 16: the contingency before this one has no END"),
        ("END\nCONTINGENCY bank", "END\nEND\nCONTINGENCY bank", "line 18: .* comes after the END"),
        ("  DISCONNECT BUS 3\n", "", "line 20: the contingency takes nothing out of service"),
    ],
)
def test_what_is_not_understood_is_refused_by_line(grid, tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read_outages(written(tmp_path, LIST.replace(old, new)), grid)


def test_a_list_that_is_cut_short_is_refused(grid, tmp_path):
    for length in range(0, len(LIST) - 2, 9):
        with pytest.raises(InputError):
            read_outages(written(tmp_path, LIST[:length]), grid)


def test_a_damaged_list_is_read_or_refused(grid, tmp_path):
    random, refused = Random(1), 0
    for _ in range(60):
        words = LIST.split(" ")
        words[random.randrange(len(words))] = random.choice(["", "'", "/", "9" * 30, "END\n", "é", ",", "-1"])
        try:
            assert read_outages(written(tmp_path, " ".join(words)), grid)
        except InputError:
            refused += 1
    assert refused > 20
