import base64
import dataclasses
import html
import json
import re
import subprocess
import sys
import xml.etree.ElementTree as xml

import matplotlib.pyplot as plt
import pytest
from browser import dumped

import oximal as ox
from oximal.records.record import details
from oximal.report import facts
from oximal.report.replan_log import MOST_GROUPS, replan_log
from oximal.results.loading import read_result

# The report forbids scripts, so a page beside it measures it through frames of a desktop's and a phone's width.
PROBE = """<!doctype html><meta charset="utf-8"><pre id="found"></pre>
<iframe src="plan.html" width="1100"></iframe><iframe src="plan.html" width="360"></iframe>
<iframe src="run.html" width="1100"></iframe><iframe src="run.html" width="360"></iframe>
<iframe src="savings.html" width="1100"></iframe><iframe src="savings.html" width="360"></iframe>
<script>onload = () => found.textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(frame => {
  const page = frame.contentDocument, all = query => [...page.querySelectorAll(query)];
  return {
    sections: all("section").map(s => s.id), text: page.body.innerText, scripts: page.scripts.length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    images: Object.fromEntries(all("img").map(i => [i.closest("section").id, i.width / i.naturalWidth])),
    rows: all("#replans li").map(row => row.className),
    cut: all("#replans ol, #schedule ol").map(list => list.scrollWidth - list.clientWidth),
  };
}))</script>"""


@pytest.fixture(scope="module")
def folder(grid, plan, run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    plan.report(folder / "plan.html")
    run.report(folder / "run.html")
    sizes = {"$x^$.capacity": {"none": 0, "<script>": 3 * ox.kWh}}
    ox.savings(ox.Microgrid(grid, currency="<i>"), ox.Cost(), sizes, workers=1).report(folder / "savings.html")
    assert not plt.get_fignums()
    return folder


def drawn_text(page):
    images = re.findall(r'data:image/svg\+xml;base64,([^"]+)', page)
    return {text for image in images for text in xml.fromstring(base64.b64decode(image)).itertext()}


def test_chromium_shows_every_section_and_figure_on_a_desktop_and_a_phone(folder, plan, run, names):
    (folder / "probe.html").write_text(PROBE)
    found = re.search(r'<pre id="found">(.+?)</pre>', dumped((folder / "probe.html").as_uri(), folder))
    pages = json.loads(html.unescape(found[1]))

    planned = ["power", "charge", "prices", "duty", "voltages"], ["limits", "audit"]
    realized = ["power", "setpoints", "charge", "prices"], ["audit", "replans"]
    for page, result, (figures, last) in zip(
        pages[:4], [plan, plan, run, run], 2 * [planned] + 2 * [realized], strict=True
    ):
        assert page["sections"] == ["headline", "schedule", *figures, "costs", "energy", "circuit", *last]
        # Each image has loaded, and is near its own size, so that its text can be read.
        assert set(page["images"]) == {"circuit", *figures} and all(
            0.69 < scale < 1.3 for scale in page["images"].values()
        )
        assert page["overflow"] == page["scripts"] == max(page["cut"]) == 0
        assert f"Cost\n{result.cost:.2f}" in page["text"]
        assert all(name in page["text"] for name in names if name != "[red]")
    assert "[red]" in pages[0]["text"] and "Audit passed" in pages[0]["text"]
    assert all(limit in pages[0]["text"] for limit in plan.binding.limit)
    assert pages[2]["rows"] == pages[3]["rows"] and set(pages[2]["rows"]) == {"", "alarm"}
    assert all(reason in pages[1]["text"] for reason in plan.schedule().reason)
    for page in pages[4:]:
        assert page["overflow"] == page["scripts"] == 0 and "upper bound" in page["text"]
        assert all(text in page["text"] for text in ("<i>", "<script>", "$x^$.capacity"))


@pytest.mark.parametrize("kind", ["plan", "run"])
def test_the_page_needs_no_network_and_keeps_names_as_text(folder, names, kind):
    page = (folder / f"{kind}.html").read_text(encoding="utf-8")
    addresses = re.findall(r'(?:src|srcset|href)="(.{1,5})', page)
    assert addresses and all(address.startswith(("data:", "#")) for address in addresses)
    assert not re.search(r"<script|url\(|@import|https?:", page)
    assert "&lt;script&gt;" in page and set(names) <= drawn_text(page)


def test_a_saved_run_gives_the_same_page(folder, run, tmp_path):
    run.save(tmp_path / "run.ox")
    read_result(tmp_path / "run.ox").report(tmp_path / "run.html")
    assert (tmp_path / "run.html").read_bytes() == (folder / "run.html").read_bytes()


@pytest.mark.filterwarnings("error")
def test_a_plan_without_costs_or_limits_and_with_names_in_any_script(tmp_path):
    grid = ox.Microgrid(ox.Parallel("母線", voltage=48), ox.GridTie("a\x01b", "母線"), ox.Load("x" * 300, "母線", 10))
    ox.plan(grid, ox.Cost(), start=0, end=60).report(tmp_path / "plan.html")
    page = (tmp_path / "plan.html").read_text(encoding="utf-8")
    assert {"母線", "a b"} <= drawn_text(page) and "against no limit" in page and 'id="costs"' not in page


def test_a_failed_audit_and_a_troubled_run_say_so(plan, run):
    failed = dataclasses.replace(plan.audit, drift=dataclasses.replace(plan.audit.drift, value=5.0, share=0.5))
    attempt = dataclasses.replace(plan, audit=failed)
    assert facts.verdict(attempt).alarm and not facts.verdict(plan).alarm
    assert [row["name"] for row in facts.findings(attempt) if row["alarm"]] == ["State drift"]
    assert re.match(r"Interrupted, .*unserved, .*failed", facts.verdict(dataclasses.replace(run, complete=False)).value)
    assert facts.Tile("Unserved", "3.90 kWh", alarm=True) in facts.totals(run)["tiles"]


def test_a_log_groups_like_rows_and_keeps_its_failures_when_cut(run):
    def shown(log):
        return replan_log(dataclasses.replace(run, _details=dataclasses.replace(details(run), log=tuple(log))))

    log = [{"time": float(k), "reason": "period", "status": "ok", "seconds": 0.1 + k % 2} for k in range(5000)]
    log[-1] |= {"status": "late", "rounds": 7}
    assert [(group["what"], group["status"], group["facts"]) for group in shown(log)["groups"]] == [
        ("4,999 × period", "ok", "seconds 0.1 to 1.1"),
        ("period", "late", "seconds 1.1 · rounds 7"),
    ]
    cut = shown([row | {"reason": "deviation"} if k % 2 else row for k, row in enumerate(log)])
    assert (len(cut["groups"]), cut["left_out"]) == (MOST_GROUPS, 5000 - MOST_GROUPS)
    assert cut["groups"][-1]["status"] == "late"


def test_the_repeated_hour_is_told_apart(plan):
    assert [facts.teller(plan)(3600 * hour) for hour in (2, 3)] == ["02:00 CEST", "02:00 CET"]


def test_a_missing_folder_is_named(run, tmp_path):
    with pytest.raises(ox.DataError, match="no folder"):
        run.report(tmp_path / "absent" / "run.html")


def test_notebook_views_are_escaped_and_open_no_figure(grid, plan, run, names):
    views = [thing._repr_html_() for thing in (grid, plan, run)]
    for view in views:
        assert "<script" not in view and "<style" not in view and all(html.escape(name) in view for name in names)
    assert set(names) <= drawn_text(views[0]) and f"{plan.cost:.2f}" in views[1] and "replans failed" in views[2]
    assert not plt.get_fignums()


def test_importing_oximal_loads_no_drawing_library():
    script = "import sys, oximal.results.loading; print({'matplotlib', 'jinja2', 'networkx'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.strip() == "set()"
