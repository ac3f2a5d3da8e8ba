import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import bayesmerge as bm
from bayesmerge.games.charts import Chart, Line, Panel, Shading
from bayesmerge.runs.record import TableRecord

LONG = "A levy on each tonne that the two producers ship, returned to nobody, and raised for the occasion to step"
JAPANESE = "八幡製鉄と富士製鉄の合併を認める場合の補助金"
MARKUP = "<img src=x onerror=go()> $x_{$ \\u001b[31m"


@pytest.fixture(scope="session")
def crowded(toy_path, tmp_path_factory):
    """A short run with warnings, specifications, twenty policies, awkward names, and exhibits of every kind."""
    folder = shutil.copytree(toy_path, tmp_path_factory.mktemp("crowded") / "study")
    names = [f"levy_on_each_tonne_shipped_by_either_of_the_two_producers_{step}" for step in range(16)]
    labels = {name: f"{LONG} {step}" for step, name in enumerate(names)}
    labels |= {"subsidised": JAPANESE, "taxed": MARKUP, "demand": "需要の切片", "cost": "W" * 70}
    text = (folder / "model.toml").read_text("utf-8").replace("A toy duopoly", f"{JAPANESE} {LONG}")
    text += "".join(
        f"{name} = {{ tax = {step / 9 + 0.01}, against = '{'free' if step < 12 else 'taxed'}' }}\n"
        for step, name in enumerate(names)
    )
    text += "[labels]\n" + "".join(f'{name} = "{label}"\n' for name, label in labels.items())
    text += "[specifications.output_does_harm_to_those_who_live_nearby]\nset = { damage = 9 }\n"
    (folder / "model.toml").write_text(text, "utf-8")
    compared = bm.load(folder).fit_specifications(quick=True, progress=False)
    fit = compared.fits["main"]
    fit.diagnose(search_draws=1, progress=False)

    x = np.arange(1990, 2002)
    lines = [Line(label=f"{LONG} {k}", x=x, y=1e9 + k * x, lower=1e9 + 0 * x, upper=1e9 + 5 * x) for k in range(3)]
    gappy = Line(label=MARKUP, x=x * 1e-7, y=np.where(x % 4, -1e-9 * x, np.nan), points=True)
    shading = Shading(label=LONG, x=x, y=[0, 1], values=[np.sin(x), x * np.nan])
    panels = [
        Panel(title=LONG, x_label=LONG, y_label=LONG, lines=lines),
        Panel(title="subsidised", lines=[gappy]),
        Panel(title="Nothing known", lines=[Line(label="", x=[1], y=[np.nan])]),
        Panel(shading=shading),
    ]
    wide = pd.DataFrame(-1234.5 * np.ones((2, 16)), [LONG, "W" * 90], [f"{names[0]}{k}" for k in range(16)])
    fit._saved = fit._saved.changed(
        charts={"Awkward": Chart(panels=panels, caption=LONG)},
        exhibits={"Wide": TableRecord.of(wide.assign(remark=LONG))},
        findings={f"{LONG} {k}": f"{LONG} {k}. " * 3 for k in range(6)},
        cautions=(f"{LONG}. " * 4,) * 3,
    )
    return SimpleNamespace(fit=fit, compared=compared, japanese=JAPANESE)
