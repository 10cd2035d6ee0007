"""The plotting methods that results and comparisons share. matplotlib is imported on first use."""

import os
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plottable:
    def plots(self) -> dict[str, str]:
        """Return the name and caption of each plot that there is."""
        from opfdist.results.plots.catalogue import available

        return {name: plot.caption for name, plot in available(self).items()}

    def plot(
        self,
        name: str = "convergence",
        ax: Any = None,
        *,
        against: str = "rounds",
        save: str | os.PathLike[str] | None = None,
    ) -> "Figure":
        """Draw a plot on `ax`, or on a new figure, and return the figure. `save` names a .png, .svg or .pdf file.

        "convergence" has two panels, and takes a pair of axes. It and its parts are drawn `against` "rounds",
        "seconds" or "floats".
        """
        from opfdist.results.plots.catalogue import draw

        return draw(self, name, ax, against, save)
