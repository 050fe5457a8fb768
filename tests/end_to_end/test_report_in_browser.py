"""Real runs' reports, as headless Chromium lays them out and prints them."""

import html
import json
import os
import re
import shutil
import subprocess
import sys
from importlib.resources import files

import pytest

from outlast.report import write_report
from outlast.tables import read_table
from tests.client.sample_results import optimization
from tests.servers import server  # noqa: F401

CHROMIUM = shutil.which("chromium") or shutil.which("google-chrome")
needs_chromium = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on PATH")

# The report runs no script, so a page around it does the measuring.
PROBE = """<iframe src="report.html" width="%d"></iframe><pre></pre><script>
onload = () => {
  const page = frames[0].document, all = selector => [...page.querySelectorAll(selector)];
  const escapes = text => {
    const inner = text.getBoundingClientRect(), outer = text.closest("svg").getBoundingClientRect();
    return inner.left < outer.left - 1 || inner.right > outer.right + 1
      || inner.top < outer.top - 1 || inner.bottom > outer.bottom + 1;
  };
  document.querySelector("pre").textContent = JSON.stringify({
    title: page.querySelector("h1").textContent,
    charts: all("svg").filter(svg => svg.getBoundingClientRect().height > 40).length,
    clipped: all("svg text").filter(escapes).map(text => text.textContent),
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    scrolling: all(".table").filter(table => table.scrollWidth > table.clientWidth + 1).length,
    fetched: frames[0].performance.getEntriesByType("resource").length,
    active: all("script, img, iframe, object, link").length,
  });
};
</script>"""


def chromium(folder, *arguments):
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        f"--user-data-dir={folder / 'profile'}",
        *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
    ]
    command = [CHROMIUM, *flags, *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=200, check=True).stdout


def measured(folder, width):
    (folder / "probe.html").write_text(PROBE % width)
    probe = (folder / "probe.html").as_uri()
    dom = chromium(folder, "--allow-file-access-from-files", "--dump-dom", probe)
    return json.loads(html.unescape(re.search(r"<pre>(.*?)</pre>", dom)[1]))


def outlast(folder, *arguments):
    command = [sys.executable, "-m", "outlast", *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


@needs_chromium
def test_a_crowded_report_fits_the_page_and_prints(tmp_path):
    result, study = optimization(9, 10, 20)
    study.title = "<img src=x onerror=alert(1)> & " + "long" * 40
    write_report(tmp_path / "report.html", result, study, study_text="x" * 500)
    assert measured(tmp_path, 820) == {
        "title": study.title,
        "charts": 13,
        "clipped": [],
        **dict.fromkeys(["overflow", "scrolling", "fetched", "active"], 0),
    }
    chromium(
        tmp_path, f"--print-to-pdf={tmp_path / 'out.pdf'}", (tmp_path / "report.html").as_uri()
    )
    assert 5 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "out.pdf").read_bytes())) <= 12


def test_a_stored_jobs_report_holds_all_that_repeats_the_run(tmp_path, server):  # noqa: F811
    remote = ("--server", server.address)
    study = files("outlast") / "examples" / "quadratic.toml"
    changed = ("--seed", 5, "--set", "analysis.tolerance=0.1")
    first = json.loads(
        outlast(tmp_path, "analyze", study, *changed, "--json", "--report", "first.html", *remote)
    )
    job = re.search(r"<dt>Job</dt><dd><code>(.*?)<", (tmp_path / "first.html").read_text("utf-8"))[
        1
    ]

    outlast(tmp_path, "report", job, "--curves", "curves.csv", *remote)
    assert (
        read_table(tmp_path / "curves.csv").numbers("system.cumulative")
        == first["system"]["cumulative"]
    )
    page = (tmp_path / f"{job}.html").read_text("utf-8")
    text = re.search(r'<pre id="study">(.*?)</pre>', page, re.DOTALL)[1]
    (tmp_path / "study.toml").write_text(html.unescape(text), "utf-8")
    command = re.search(r"To repeat</dt><dd><code>outlast (.*?)<", page)[1].split()
    assert json.loads(outlast(tmp_path, *command, "--json", *remote)) == first
