"""The report as a browser lays it out."""

import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

import bayesmerge as bm
from bayesmerge.report.page import report_html

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed, so the report's layout is not tested")

FITS = sorted((Path(__file__).parents[2] / "posteriors").glob("*.nc"))
WIDTHS = {"phone": 340, "tablet": 760, "wide": 1280, "paper": 688}  # A4 less the page's margins.
FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
FLAGS += " --disable-component-update --disable-sync"


@pytest.fixture(scope="module")
def laid_out(crowded, tmp_path_factory):
    """What layout.js finds, by page and width. One browser opens them all, each in a frame."""
    pages = {path.stem: report_html(bm.open_fit(path)._results()) for path in FITS}
    pages["crowded"] = report_html(crowded.fit._results())
    spoilt = "<style>td { white-space: nowrap } .across span { font-size: 3rem }</style></head>"
    pages["spoilt"] = pages["crowded"].replace("</head>", spoilt)
    frames = []
    for name, page in pages.items():
        printed = page.replace("@media print", "@media all").replace("@media screen", "@media print")
        for view, width in WIDTHS.items() if name != "spoilt" else [("wide", 1280)]:
            source = html.escape(printed if view == "paper" else page)
            frames.append(f'<iframe name="{name} {view}" width="{width}" height="800" srcdoc="{source}"></iframe>')
    folder, script = tmp_path_factory.mktemp("browser"), Path(__file__).with_name("layout.js").read_text("utf-8")
    (folder / "all.html").write_text(f'<meta charset="utf-8"><script>{script}</script>{"".join(frames)}', "utf-8")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    flags = [*FLAGS.split(), *as_root, f"--user-data-dir={folder / 'profile'}", "--dump-dom"]
    shown = subprocess.run([CHROMIUM, *flags, (folder / "all.html").as_uri()], capture_output=True, check=True)
    return json.loads(html.unescape(re.search("<body>(.*)</body>", shown.stdout.decode(), re.DOTALL)[1]))


@pytest.mark.parametrize("name", [*(path.stem for path in FITS), "crowded"])
def test_nothing_is_cut_off_or_overlaps_at_any_width(laid_out, name):
    assert all(laid_out[f"{name} {view}"]["boxes"] > 200 for view in WIDTHS)
    assert {view: laid_out[f"{name} {view}"]["faults"][:5] for view in WIDTHS} == {view: [] for view in WIDTHS}


@pytest.mark.parametrize("name", [path.stem for path in FITS])
def test_the_answer_is_on_the_first_screen(laid_out, name):
    assert laid_out[f"{name} wide"]["answer"] <= 800


def test_the_check_sees_a_page_that_is_spoilt(laid_out):
    kinds = {fault.partition(":")[0] for fault in laid_out["spoilt wide"]["faults"]}
    assert kinds >= {"the page scrolls sideways", "cut off", "overlap"}
