"""Follows docs/walkthrough.md as a reader would, block by block."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pandas as pd

PAGE = (Path(__file__).parents[1] / "docs" / "walkthrough.md").read_text(encoding="utf-8")
FILES = {"toml": "mine/model.toml", "latex": "paper.tex"}


def test_a_spreadsheet_becomes_a_table_in_a_paper(command):
    printed = {}
    for language, block in re.findall(r"(?ms)^```(\w+)\n(.*?)^```", PAGE):
        if language in FILES:
            Path(FILES[language]).write_text(block, encoding="utf-8")
        elif language == "python":
            exec(block, {})
        else:
            for line in block.splitlines():
                program, *arguments = shlex.split(line)
                code, printed[arguments[0]], errors = command(*arguments)
                assert (program, code) == ("bayesmerge", 0), errors

    assert f"| {' | '.join(pd.read_excel('mine/stores.xlsx', nrows=0).columns[:-1])} |" in PAGE
    assert printed["run"].startswith("Stores in small towns\nFitted to your own data, marked as simulated.")
    assert '"A 10% entry subsidy" brings a change of +' in " ".join(printed["run"].split())
    entry_cost = pd.read_csv("results/parameters.csv", index_col=0).loc["entry_cost"]
    assert entry_cost["lower"] < 8.8555 < entry_cost["upper"]  # The value that the example was drawn at.
    latex = Path("tables.tex").read_text(encoding="utf-8")
    assert abs(float(re.search(r"Entry cost & ([\d.]+)", latex)[1]) - entry_cost["mean"]) < 0.006
    assert r"A 10\% entry subsidy &" in latex
    assert Path("stores.pdf").read_bytes().startswith(b"%PDF")
    if shutil.which("pdflatex"):
        subprocess.run(["pdflatex", "-halt-on-error", "paper"], stdin=subprocess.DEVNULL, check=True)
