"""The HTML report, in a real browser."""

import os
import re
import shutil
import subprocess

import numpy as np
import pytest

import streamkron as sk
from streamkron.view.quality import outliers

HOSTILE = '</script><img src=x onerror="document.title=`run`">$\\x$&amp;'


def rendered(page, profile):
    """The document after its script has run."""
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("Chromium is not installed")
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--dump-dom",
    ]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [browser, *flags, f"--user-data-dir={profile}", page.as_uri()]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=180).stdout


@pytest.fixture(scope="module")
def model():
    data = np.random.default_rng(0).normal(size=(10_000, 12, 10))
    data[9_000] *= 4
    ids = [HOSTILE if i == 9_000 else f"sub-{i}" for i in range(10_000)]
    return sk.apvd(sk.open_cohort(dict(zip(ids, data, strict=True)), subject_table={HOSTILE: [HOSTILE] * 10_000}), 3)


def test_ten_thousand_subjects_with_hostile_text(model, tmp_path):
    model.report(tmp_path / "report.html")
    source = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<img src=x" not in source + model._repr_html_()
    assert all(link.startswith(("data:", "#", "x ")) for link in re.findall(r'(?:src|href)="?([^">]*)', source))
    assert len(source) < 2_000_000
    document = rendered(tmp_path / "report.html", tmp_path / "profile")
    assert "<title>streamkron apvd</title>" in document
    assert "1 to 50 of 10000" in document
    rows = re.findall(r"<tr>(.*?)</tr>", document.split('id="quality"')[1].split("</table>")[0])
    assert len(rows) == 51
    flagged = [row for row in rows if "outlier" in row]
    assert any("&lt;/script&gt;&lt;img" in row.split("</td>")[0] for row in flagged)
    assert rows[1 : 1 + len(flagged)] == flagged


def test_outliers_are_judged_by_ratio():
    shares = np.array([1.0, 1.1, 0.9, 1.05, 0.95, 1.02, 1e-3, 0.0, 9.0, np.nan])
    assert np.flatnonzero(outliers(shares)).tolist() == [6, 7, 8]
    assert not outliers(np.full(20, 0.05) + 1e-17 * np.arange(20)).any()
