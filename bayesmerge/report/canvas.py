"""The look that all figures share. Nothing here touches pyplot or the user's own matplotlib settings."""

import io
import math
import textwrap
import warnings

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesmerge.report.style import CLASSICAL, INK, PALETTE, POSTERIOR, PRIOR

__all__ = [
    "CLASSICAL",
    "INK",
    "PALETTE",
    "POSTERIOR",
    "PRIOR",
    "legend",
    "panels",
    "plain",
    "png",
    "row_labels",
    "title",
]


class ShownFigure(Figure):
    """A matplotlib figure that a notebook displays without pyplot."""

    def _repr_png_(self) -> bytes:
        return png(self, dpi=100)


def panels(
    count: int, stamp: str, columns: int = 3, size: tuple[float, float] = (3.3, 2.3), sharey: bool = False
) -> tuple[Figure, list[Axes]]:
    """A grid of `count` panels of `size` inches each, under a line that says what the data are."""
    columns = 2 if (count, columns) == (4, 3) else min(columns, count)
    rows = math.ceil(count / columns)
    figure = ShownFigure((max(size[0] * columns, 6.0), size[1] * rows + 0.7), layout="constrained")
    figure.suptitle(plain(stamp, round(14.5 * figure.get_figwidth())), x=0.01, ha="left", fontsize=9, color="#555555")
    axes = list(figure.subplots(rows, columns, squeeze=False, sharey=sharey).flat)
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=8.5)
        panel.locator_params(nbins=5)
    for unused in axes[count:]:
        unused.remove()
    return figure, axes[:count]


def title(panel: Axes, text: str, width: int = 38) -> None:
    panel.set_title(plain(text, width), fontsize=9.5, loc="left")


def row_labels(panel: Axes, names: list[str]) -> None:
    """Name the rows 0, 1, ... from the top."""
    panel.set_yticks(range(len(names)), [plain(name, 60) for name in names])
    panel.set_ylim(len(names) - 0.5, -0.5)


def legend(figure: Figure) -> None:
    """One legend under all panels, with each label once."""
    entries = {
        label: handle for panel in figure.axes for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(
            entries.values(),
            entries,
            loc="outside lower center",
            ncols=5 if figure.get_figwidth() > 9 else 3,
            frameon=False,
            fontsize=8.5,
        )


def plain(text: str, width: int) -> str:
    """Users' text, wrapped, with no dollar sign taken for mathematics."""
    return textwrap.fill(text, width).replace("$", r"\$")


def png(figure: Figure, dpi: int = 130) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The tables beside the figure have the full name.
        figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()
