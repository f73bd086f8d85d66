import os
import shutil
import subprocess

import pytest

from ekf_slam_ros.report.page import write_report
from ekf_slam_ros.sim.drive import simulate
from support.runs import OUTDOORS, run

HOSTILE = "<script>document.title='run'</script>$\\x{$"
PROBE = (
    "<script>onload = () => document.body.append('widths ' + "
    "[...document.images].map(image => image.naturalWidth > 0), ' title ' + document.title[0])"
    "</script>"
)


def test_a_browser_shows_the_figures_and_users_text_as_text(tmp_path):
    browser = shutil.which("chromium") or pytest.skip("Chromium is not installed")
    result, page = run(simulate(OUTDOORS, 0)), tmp_path / "report.html"
    result.map.landmarks[0].id = HOSTILE[-5:]
    result.summary["notes"].append(HOSTILE)
    write_report(page, HOSTILE, {"": result.trajectory}, result.map, result.summary)
    assert "http" not in page.read_text()
    page.write_text(page.read_text() + PROBE)
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update", "--dump-dom"]
    flags += [f"--user-data-dir={tmp_path / 'profile'}"] + ["--no-sandbox"] * (os.geteuid() == 0)
    shown = subprocess.run(
        [browser, *flags, page.as_uri()], capture_output=True, text=True, timeout=120
    )
    assert "widths true,true title &lt;" in shown.stdout
    assert shown.stdout.count("<script>") == 1
