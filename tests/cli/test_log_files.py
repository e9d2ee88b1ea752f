"""What is written where no terminal shows it."""

import io
import re

from rich.console import Console

from cdesb_dask.cli import console, tables
from cdesb_dask.numerics.executor import watcher

DRAWING = re.compile(r"[\u2500-\u259f\x1b\r]| $", re.MULTILINE)


def test_a_run_has_a_line_for_each_stage_and_draws_nothing(cdesb, small_job, tmp_path):
    options = "--estimators", "kernn", "--weights", "nearest", "--workers", 1, "--out", tmp_path
    log = cdesb("run", small_job.labeled, small_job.unlabeled, "--no-distill", *options).finish()
    assert not DRAWING.search(log)
    for stage in (
        "Checking the rows",
        "Tuning nearest",
        "Tuning kernn",
        "Writing pz.zarr",
        "Drawing",
    ):
        assert re.search(f"^{stage}.*…$", log, re.MULTILINE)
    assert re.search(r"^kernn .* ± .*n_neighbors=\d+, bandwidth=.*weight_power=", log, re.MULTILINE)


def test_help_and_a_mistyped_command_have_no_boxes(cdesb):
    for arguments, code, text in ((["--help"], 0, "--z-max"), ([], 2, "Missing argument")):
        log = cdesb("run", *arguments).finish(code)
        assert text in log
        assert not DRAWING.search(log)


def test_a_long_stage_has_a_line_a_minute(capsys, monkeypatch):
    monkeypatch.setattr(console.time, "monotonic", lambda: now)
    now = 0
    with console.progress_bars(), watcher.get()("Writing", 200) as advance:
        for now in range(1, 201):  # noqa: B007
            advance(1)
    assert capsys.readouterr().out.splitlines() == [
        "Writing…",
        *(f"Writing: {share}%" for share in (30, 60, 90)),
    ]


def test_a_terminal_keeps_its_rules(monkeypatch):
    screen = io.StringIO()
    monkeypatch.setattr(tables, "out", Console(file=screen, force_terminal=True))
    scores = dict.fromkeys(("cde_loss", "cde_loss_se", "pit_ks", "nmad", "outliers"), 0.5)
    tables.print_scores(scores | {"match": {"scored": 9}})
    assert "──" in screen.getvalue()
