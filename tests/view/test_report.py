"""The HTML report, in a real browser."""

import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

import streamkron as sk
from streamkron.view.quality import OUTLIER_SCORE, outlier_scores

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
    assert "&lt;/script&gt;&lt;img" in flagged[0].split("</td>")[0]  # The furthest comes first.
    assert rows[1 : 1 + len(flagged)] == flagged


USE_THE_TABLE = """<script>
const seen = {};
const look = (step) => { seen[step] = [element("range").textContent, body.rows[0]?.cells[0].textContent]; };
const type = (text) => { element("search").value = text; element("search").dispatchEvent(new Event("input")); };
const sort = (column) => header.children[column].firstChild.click();
sort(1); sort(1); look("largest");
type("SUB-"); sort(0); look("by id");
element("next").click(); look("next");
element("previous").click(); look("previous");
element("next").click(); type("sub-777"); look("search");
type("nobody"); look("nobody");
type(""); element("flagged").click(); look("flagged");
document.title = JSON.stringify(seen);
</script>"""


def test_the_table_searches_sorts_and_pages(model, tmp_path):
    page = tmp_path / "report.html"
    model.report(page)
    source = page.read_text(encoding="utf-8")
    # The page's policy admits only its own script, so the copy that the test drives has none.
    page.write_text(re.sub("<meta http-equiv[^>]*>", "", source) + USE_THE_TABLE, encoding="utf-8")
    seen = json.loads(html.unescape(re.search("<title>(.*?)</title>", rendered(page, tmp_path / "profile"))[1]))
    flagged = int(re.search(r"Flagged: (\d+) of 10,000", source)[1])
    assert seen.pop("flagged")[0] == f"1 to {flagged} of {flagged}"
    assert seen == {
        "largest": ["1 to 50 of 10000", HOSTILE],
        "by id": ["1 to 50 of 9999", "sub-0"],
        "next": ["51 to 100 of 9999", "sub-50"],
        "previous": ["1 to 50 of 9999", "sub-0"],
        "search": ["1 to 11 of 11", "sub-777"],
        "nobody": ["no match", None],
    }


def test_measures_and_variables_are_explained(model, tmp_path):
    model.report(tmp_path / "report.html")
    for page in ((tmp_path / "report.html").read_text(encoding="utf-8"), model._repr_html_()):
        assert "share of the total variance" in page


def test_a_regression_folds_its_subjects_away(tmp_path):
    x, y, *_ = sk.simulate.bilinear(60, 3, 4)
    sk.bilinear(x, y + 12_345).report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<details><summary>Who is in the fit (60)" in page
    assert "<th>iteration</th>" not in page
    assert re.search(r"<td>intercept</td><td>12,34\d\.\d</td>", page)


def test_small_matrices_and_the_estimator_are_listed(tmp_path):
    model = sk.kronecker_covariance(np.random.default_rng(0).normal(size=(30, 3, 6)), method="moments")
    model.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<td>method</td><td>moments</td>" in page
    assert all(f"<td>{value:.4g}</td>" in page for value in model.row_covariance.values.flat)


def test_spectra_are_plotted_and_not_listed(tmp_path):
    sk.periodogram(np.random.default_rng(0).normal(size=(6, 3, 20))).report(tmp_path / "report.html")
    assert "<th>frequency</th>" not in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_report_is_named_as_a_page(model, tmp_path):
    with pytest.raises(sk.InputError, match=r"end its name with \.html"):
        model.report(tmp_path / "report.pdf")


def test_outliers_are_judged_by_ratio():
    shares = np.array([1.0, 1.1, 0.9, 1.05, 0.95, 1.02, 1e-3, 0.0, 9.0, np.nan])
    assert np.flatnonzero(outlier_scores(shares) > OUTLIER_SCORE).tolist() == [6, 7, 8]
    assert outlier_scores(np.full(20, 0.05) + 1e-17 * np.arange(20)).max() < OUTLIER_SCORE
