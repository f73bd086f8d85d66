"""Headless Chromium on a local page."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest


def evaluate(page, script):
    """What a function's body returns once the page has loaded, and any errors until then."""
    browser = shutil.which("chromium") or pytest.skip("Chromium is not installed")
    probe = page.with_name("probe.html")
    watch = "<head><script>const errors = []; onerror = (text) => errors.push(text)</script>"
    probe.write_text(
        page.read_text().replace("<head>", watch)
        + "<script>onload = () => { const out = document.createElement('pre'); out.id = 'probe';"
        + f"out.textContent = JSON.stringify([(() => {{ {script} }})(), errors]);"
        + "document.body.append(out) }</script>"
    )
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update", "--dump-dom"]
    flags += [f"--user-data-dir={page.parent / 'profile'}"] + ["--no-sandbox"] * (os.geteuid() == 0)
    shown = subprocess.run(
        [browser, *flags, probe.as_uri()], capture_output=True, text=True, timeout=120
    )
    return json.loads(html.unescape(re.search('<pre id="probe">(.*?)</pre>', shown.stdout)[1]))
