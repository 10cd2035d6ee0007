"""A resource with a link in time takes one file, which is tests/data/deadline.py, and its name in a list."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
USAGE = """
import numpy as np, pandas as pd, opfdist

grid = opfdist.load("case9")
grid.bus.loc[5, ["need_mw", "need_mwh", "need_by"]] = 10.0, 25.0, 3
day = pd.DataFrame({"period": range(5), "load": [1.0, 0.6, 0.8, 0.9, 0.5]})

def solved(**options):
    built = []
    result = opfdist.solve(grid, model="dc", profile=day, workers=1, customize=built.append, **options)
    assert result.status == "optimal" and result.violation < 1e-5, result.message
    return result.bus.query("bus == 5")["drawn_mw"], len(built)

# It draws in the least loaded periods up to its deadline. Seeing one period at a time, it waits as long as it can.
for options, expected, models in [
    ({"time_blocks": 3, "regions": 2}, [0, 10, 10, 5, 0], 6),
    ({"horizon": 4, "time_blocks": 2, "regions": 2}, [0, 10, 10, 5, 0], 4),
    ({"horizon": 1, "regions": 1}, [0, 5, 10, 10, 0], 1),
]:
    drawn, built = solved(**options)
    assert np.allclose(drawn, expected, atol=1e-2) and built == models, (options, drawn, built)
"""


def test_a_load_with_a_deadline_takes_one_file_and_one_line(tmp_path):
    shutil.copytree(ROOT / "opfdist", tmp_path / "opfdist")
    shutil.copytree(ROOT / "grids", tmp_path / "grids")
    components = tmp_path / "opfdist/models/components"
    shutil.copy(ROOT / "tests/data/deadline.py", components)
    with (components / "__init__.py").open("a", encoding="utf-8") as listing:
        listing.write('COMPONENTS += ("deadline",)\n')
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    run = subprocess.run([sys.executable, "-c", USAGE], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
