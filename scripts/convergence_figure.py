"""Draw the README's figure of ALADIN against ADMM, and print its table.

.venv/bin/python scripts/convergence_figure.py
"""

from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

import opfdist
from opfdist.report.plots.style import RC_PARAMS

FIGURE = Path(__file__).resolve().parents[1] / "docs" / "convergence.png"
METHODS = ("aladin", "admm", "interior-point")


def main() -> None:
    runs = opfdist.compare("case118", METHODS, regions=4, workers=1)
    with matplotlib.rc_context(RC_PARAMS):
        figure = Figure(figsize=(9, 3.4), layout="constrained")
        left, right = figure.subplots(1, 2)
        # interior-point is left out here: its steps keep the consensus, and its error is in the power flow instead.
        opfdist.Comparison({name: runs[name] for name in ("aladin", "admm")}).plot("consensus", left)
        runs.plot("cost_error", right, against="round_trips")
        figure.savefig(FIGURE, dpi=150)
    print("| method | rounds | round trips | numbers sent | cost error |\n|---|---|---|---|---|")
    for row in runs.summary.loc[list(METHODS)].itertuples():
        print(f"| `{row.Index}` | {row.iterations} | {row.round_trips} | {row.floats_sent:,} | {row.cost_error:.0e} |")


if __name__ == "__main__":
    main()
