import io
import sys
import time

from bayesmerge.tasks import progress
from bayesmerge.tasks.progress import show_stage


def test_a_short_stage_is_silent(capsys):
    with show_stage("Quick", 3) as advance:
        advance(3)
    assert capsys.readouterr() == ("", "")


def test_a_long_stage_keeps_reporting_though_no_step_ends(monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_UNNOTICED", 0.01)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0.01)
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    with show_stage("Compiling", None), show_stage("Sampling", 4) as advance:
        advance(1)
        deadline = time.monotonic() + 30
        while min(map(log.getvalue().count, ["Compiling: still working", "Sampling: 25%"])) < 2:
            assert time.monotonic() < deadline
            time.sleep(0.01)
    assert log.getvalue().splitlines()[-1].startswith("Compiling: done in")


def test_stages_that_overlap_share_a_terminal_and_their_names_stay_text(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    with show_stage("Outer", None), show_stage("Policy [/odd]", 2) as advance:
        advance(1)
    assert "Outer" in screen.getvalue()
    assert "Policy [/odd]" in screen.getvalue()
    assert sys.stderr is screen
