"""The look that all figures share. Nothing here touches pyplot or the user's own matplotlib settings."""

import io
import math
import textwrap
import warnings
from functools import cache

from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.text import Text
from rich.cells import cell_len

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
    "title",
]


class ShownFigure(Figure):
    """A matplotlib figure that a notebook displays without pyplot."""

    def draw(self, renderer: RendererBase) -> None:
        for text in self.findobj(Text):
            if not text.get_text().isascii():
                families = list(text.get_fontfamily())
                text.set_fontfamily(
                    families + _fallbacks(text.get_text(), font_manager.findfont(text.get_fontproperties()), families)
                )
        super().draw(renderer)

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


def legend(figure: Figure) -> None:
    """One legend under all panels, with each label once."""
    entries = {
        label: handle for panel in figure.axes for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    if entries:
        widest = max(cell_len(line) for label in entries for line in label.splitlines())
        figure.legend(
            entries.values(),
            entries,
            loc="outside lower center",
            ncols=max(int(figure.get_figwidth() / (0.6 + 0.07 * widest)), 1),
            frameon=False,
            fontsize=8.5,
        )


def plain(text: str, width: int, lines: int | None = None) -> str:
    """Users' text, wrapped, with no dollar sign taken for mathematics."""
    width = max(width * len(text) // max(cell_len(text), 1), 8)  # Japanese letters, say, are twice as wide.
    return textwrap.fill(text, width, max_lines=lines, placeholder=" ...").replace("$", r"\$")


def png(figure: Figure, dpi: int = 130) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The tables beside the figure have the full name.
        figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()


def _fallbacks(text: str, font: str, taken: list[str]) -> list[str]:
    """Further families of installed fonts, for the letters that `font` lacks."""
    missing = {letter for letter in text if letter.isprintable() and not _has(font, letter)}
    return sorted({family for letter in missing if (family := _family_with(letter))} - set(taken))


@cache
def _family_with(letter: str) -> str | None:
    """The system is searched, since matplotlib's own list lacks any font that was installed after its first use."""
    for path in _installed_fonts():
        if _has(path, letter):
            if all(known.fname != path for known in font_manager.fontManager.ttflist):
                font_manager.fontManager.addfont(path)
            return font_manager.get_font(path).family_name
    return None


@cache
def _installed_fonts() -> list[str]:
    # A "last resort" font has a box for every letter.
    return sorted(path for path in font_manager.findSystemFonts() if "lastresort" not in path.lower())


def _has(font: str, letter: str) -> bool:
    try:
        face = font_manager.get_font(font)
    except (OSError, RuntimeError):
        return False
    return face.scalable and bool(face.get_char_index(ord(letter)))
