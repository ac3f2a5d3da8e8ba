"""A fit in one screen of a terminal. What does not fit is cut, least important first, and the text says so."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from rich.cells import cell_len

from bayesmerge.report import specifications
from bayesmerge.report.answer import answer_of
from bayesmerge.report.console import WIDTH, printable, shortened, wrapped_lines
from bayesmerge.report.displays import Display, overview_display, parameter_display
from bayesmerge.report.names import Name, Words
from bayesmerge.report.results import Results

_HEIGHT = 48  # The command adds where it saved the run.
_NARROWEST_NAMES = 24
_WIDEST_HEAD = 24


@dataclass
class _Part:
    """Something that can be shown in part: `lines(size)` shows that many of its lines, sentences or rows."""

    lines: Callable[[int], list[str]]
    size: int


def fit_text(results: Results) -> str:
    """Any warnings, the answer, the policies, and the parameters."""
    return _summary(
        results, _table(parameter_display(results), "parameters.csv"), _sentences(results.classical_remarks)
    )


def comparison_text(results: Results) -> str:
    """As `fit_text`, with each policy under each specification in place of the policies and parameters."""
    comparison = results.comparison
    assert comparison is not None
    title = f"Median change in {comparison.headline_measure}; * marks a {results.share} interval without zero"
    table = _table(specifications.comparison_display(results, comparison, brief=True), "specifications.csv", title)
    return _summary(results, _sentences(specifications.conclusions(results, comparison)), _sentences([]), table)


def _summary(results: Results, details: _Part, notes: _Part, policies: _Part | None = None) -> str:
    warnings = [_paragraph(f"WARNING: {warning}") for warning in results.warnings]
    title, data = _paragraph(results.heading.title), _paragraph(results.heading.data_statement)
    findings = _sentences([_text(finding) for finding in results.labelled_findings.values()])
    if results.welfare:
        answer = answer_of(results)
        verdicts = [_paragraph(f"{v.label}: {_text(v.choice)} {_text(v.effect)}") for v in answer.verdicts]
        context = [
            _paragraph(f"Can the fit be trusted? {answer.trust}"),
            _paragraph(f"Classical answer: {_text(answer.classical)}"),
            _paragraph(f"Specifications: {_text(answer.specifications)}"),
        ]
        cautions = _sentences([_text(caution) for caution in answer.cautions])
        measures = [verdict.measure for verdict in answer.verdicts]
        measures = list(dict.fromkeys([measures[0], measures[-1], *results.main_measures]))[:2]
        caption = f"Mean change ({results.share} credible interval)"
        policies = policies or _table(overview_display(results, measures), "welfare.csv", caption)
        rest = "The saved report.html has the figures and every measure; the CSV files have every digit."
    else:
        verdicts, context, cautions, policies = [], [], _sentences(results.cautions), _sentences([])
        rest = "The policies are not solved yet: call welfare()."
    blocks = [
        warnings,
        [title, data],
        [*verdicts, findings],
        [*context[:1], cautions, *context[1:]],
        [policies],
        [details, notes],
        [_paragraph(rest)],
    ]
    prose = [*warnings, *context]
    cuts = [(policies, 10), (data, 2), (notes, 0), (policies, 7), (details, 4), (title, 1), (findings, 2), (details, 0)]
    cuts += [(part, 3) for part in prose] + [(findings, 1), (cautions, 1), (policies, 3)]
    cuts += [(part, 2) for part in prose] + [(findings, 0), (cautions, 0), (policies, 0), (data, 1)]
    cuts += [(part, 0) for part in verdicts[:-2]] + [(part, 1) for part in [*prose, *verdicts]]
    cuts += [(part, 0) for part in reversed(warnings[1:])]
    _cut_to_height(blocks, cuts)
    return "\n".join(_lines(blocks)) + "\n"


def _cut_to_height(blocks: Sequence[Sequence[_Part]], cuts: Sequence[tuple[_Part, int]]) -> None:
    """Shrink each part in turn towards its least size. A late cut may free room, which the earlier ones get back."""
    made = []
    for part, least in cuts:
        made.append((part, part.size))
        while part.size > least and len(_lines(blocks)) > _HEIGHT:
            part.size -= 1
    for part, former in reversed(made):
        least, part.size = part.size, max(former, part.size)
        while part.size > least and len(_lines(blocks)) > _HEIGHT:
            part.size -= 1


def _lines(blocks: Sequence[Sequence[_Part]]) -> list[str]:
    shown = [[line for part in block for line in part.lines(part.size)] for block in blocks]
    return [line.rstrip() for block in shown if block for line in ["", *block]][1:]


def _text(words: Words) -> str:
    return "".join(part if isinstance(part, str) else f'"{shortened(part.label, 80)}"' for part in words)


def _paragraph(text: str) -> _Part:
    whole = wrapped_lines(text, indent=2)

    def lines(size: int) -> list[str]:
        if size in (0, len(whole)):
            return whole[:size]
        return [*whole[: size - 1], f"{'  ' * (size > 1)}{wrapped_lines(whole[size - 1], WIDTH - 8)[0]} [...]"]

    return _Part(lines, len(whole))


def _sentences(texts: Sequence[str]) -> _Part:
    """Half a sentence can mislead, so whole ones are left out."""
    whole = [wrapped_lines(text, indent=2) for text in texts]

    def lines(size: int) -> list[str]:
        more = [f"[{len(whole) - size} more remark{'s' * (len(whole) - size > 1)} in the report]"] * (size < len(whole))
        return [line for text in whole[:size] for line in text] + more

    return _Part(lines, len(whole))


def _table(display: Display, file: str, title: str = "") -> _Part:
    """Columns that leave the names too little room are left out."""
    columns = [[row.cells[index] for row in display.rows] for index in range(len(display.columns))]
    widths = [max(map(cell_len, [head, *cells])) for head, cells in zip(display.columns, columns, strict=True)]
    longest = max((cell_len(row.name.label) for row in display.rows), default=0)
    if WIDTH - sum(widths) - 2 * len(widths) < max(longest, _NARROWEST_NAMES):
        widths = [
            max([_on_two_lines(head), *map(cell_len, cells)])
            for head, cells in zip(display.columns, columns, strict=True)
        ]
    while WIDTH - sum(widths) - 2 * len(widths) < _NARROWEST_NAMES:
        widths.pop()
    names = _row_names([row.name for row in display.rows], WIDTH - sum(widths) - 2 * len(widths))
    return _Part(partial(_table_lines, display, names, widths, file, title), len(display.rows))


def _on_two_lines(head: str) -> int:
    """The least width at which a column's head takes two lines and keeps its words whole, within reason."""
    longest = min(max(map(cell_len, head.split()), default=1), _WIDEST_HEAD)
    return next((width for width in range(longest, _WIDEST_HEAD) if len(wrapped_lines(head, width)) <= 2), _WIDEST_HEAD)


def _table_lines(display: Display, names: list[str], widths: list[int], file: str, title: str, size: int) -> list[str]:
    if not size:
        return [f"[{len(names)} rows in {file}]"] if names else []
    left = max(map(cell_len, names[:size]))

    def line(name: str, cells: Sequence[str]) -> str:
        fitted = [(shortened(cell, width), width) for cell, width in zip(cells, widths, strict=False)]
        return (
            name + " " * (left - cell_len(name)) + "".join(" " * (2 + w - cell_len(cell)) + cell for cell, w in fitted)
        )

    heads = [wrapped_lines(head, width) or [""] for head, width in zip(display.columns, widths, strict=False)]
    upper, lower = [head[0] * (len(head) > 1) for head in heads], [" ".join(head[1:] or head) for head in heads]
    group = display.rows[0].group
    lines = wrapped_lines(". ".join(filter(None, [title, shortened(group, 90)])))
    lines += [line("", cells) for cells in (upper, lower) if any(cells)]
    for name, row in zip(names[:size], display.rows, strict=False):
        lines += [shortened(row.group, WIDTH)] * (row.group != group) + [line(name, row.cells)]
        group = row.group
    lacking = {"rows": len(names) - size, "columns": len(display.columns) - len(widths)}
    more = " and ".join(f"{count} more {kind[:-1] if count == 1 else kind}" for kind, count in lacking.items() if count)
    return lines + [f"[{more} in {file}]"] * bool(more)


def _row_names(names: list[Name], room: int) -> list[str]:
    """Labels with code names if all fit; else labels, unless cutting them to fit would spoil them; else code names."""
    both = [printable(f"{name.label} [{name.code}]" if name.code else name.label) for name in names]
    if all(cell_len(text) <= room for text in both):
        return both
    labels = [shortened(name.label, room) for name in names]
    if len(set(labels)) == len(labels) and 3 * sum(cell_len(name.label) > room for name in names) <= len(names):
        return labels
    return [shortened(name.code or name.label, room) for name in names]
