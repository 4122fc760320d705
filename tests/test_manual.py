"""Every snippet of the README and the docs runs from a built wheel, in an empty folder."""

import re
import shutil
import sys

import pictures
import pytest
from installed import ROOT, blocks, install, run, run_page
from live_site import Process

README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    shutil.copytree(ROOT / "oximal", folder / "source" / "oximal", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder / "source")
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, "source", cwd=folder)
    return install(next(folder.glob("*.whl")), folder / "site")


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python") or blocks(p, "sh")], ids=lambda p: p.name)
def test_a_pages_snippets_run(page, site, tmp_path):
    output = run_page(page, tmp_path, site)
    assert "FAILED" not in output and (site / "oximal" / "py.typed").exists()


def test_the_readmes_program_is_short_and_runs_from_a_git_url(tmp_path):
    if not (ROOT / ".git").exists() or not shutil.which("git"):
        pytest.skip("this is not a git checkout")
    site = install(f"git+{ROOT.as_uri()}", tmp_path / "site")
    (tmp_path / "empty").mkdir()
    assert len(blocks(README, "python")[0].splitlines()) <= 15
    assert "Audit passed" in run_page(README, tmp_path / "empty", site)
    assert (tmp_path / "empty" / "plan.html").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"(?<!\")\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles]


def test_every_picture_is_made_by_the_script(tmp_path):
    pictures.main(tmp_path)
    shown = {name for page in PAGES for name in re.findall(r"pictures/([\w-]+\.png)", page.read_text(encoding="utf-8"))}
    assert (
        shown
        == {path.name for path in tmp_path.iterdir()}
        == {path.name for path in (ROOT / "docs/pictures").iterdir()}
    )


def test_the_starter_is_served_from_a_wheel(site, tmp_path):
    command = sys.executable, site / "bin" / "oximal"
    run(*command, "init", cwd=tmp_path, site=site)
    with Process(tmp_path, command=command, PYTHONPATH=str(site)) as served:
        served.ask("/api/v1/measurements", {"battery.soc": 0.43})
        assert served.ask("/api/v1/replan", "").json["source"] == "new_plan" and "Schedule" in served.ask("/").text
