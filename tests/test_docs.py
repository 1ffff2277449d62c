"""The manual's commands and code run, and it names every setting and option."""

import os
import re
import shlex
import subprocess

import pytest
import yaml
from cobaya.run import run as cobaya_run

from soblike import cli
from soblike.pipeline.config import Config, Filter, load_config
from soblike.pipeline.validation_config import CaseSettings, Validation

from support import BIN, ENVIRONMENT, ROOT, small_run, write_config

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# CI itself, and tests/test_install.py, run these.
RUN_ELSEWHERE = ("make ", "pip install", "cobaya-run yaml/delensing.yaml")


def blocks(page):
    """The language and content of each block, and the file name that its introduction gives."""
    for intro, language, content in re.findall(r"(?s)(.*?)```(\w+)\n(.*?)```", page.read_text()):
        name = re.search(r"as\s+`([\w.]+)`:\s*$", intro)
        yield language, content, name and name[1]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page_works(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    environment = ENVIRONMENT | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    for language, content, name in blocks(page):
        if name:
            (tmp_path / name).write_text(content)
        elif language == "yaml":
            check_yaml(content, tmp_path)
        elif language == "python":
            exec(content, {})
        elif language == "sh":
            lines = [line for line in content.splitlines() if not line.startswith(RUN_ELSEWHERE)]
            subprocess.run(["bash", "-ec", "\n".join(lines)], env=environment, check=True)
        else:
            check_long_commands(content)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def check_yaml(content, folder):
    if "likelihood" in (settings := yaml.safe_load(content)):
        assert len(cobaya_run(settings)[1].products()["sample"]) == 1
        return
    for name in re.findall(r"\w+\.(?:fits|txt)", content):
        (folder / name).touch()
    load_config(write_config(folder, **settings))


def check_long_commands(content):
    """Those that take hours, or the user's own files: they parse, and the project's files exist."""
    for line in content.splitlines():
        words = shlex.split(line, comments=True)
        if "soblike" in words:
            cli._parser().parse_args(words[words.index("soblike") + 1 :])
        for word in words:
            if word.startswith(
                ("yaml/", "preprocessing/", "validation/", "scripts/", "benchmarks/")
            ):
                assert (ROOT / word).exists()


def test_every_setting_is_documented():
    def names(tree):
        for name, value in tree.items():
            yield name
            if name == "bands":
                yield from next(iter(value.values()))
            elif isinstance(value, dict) and name != "cases":
                yield from names(value)

    text = (ROOT / "docs" / "configuration.md").read_text()
    sections = (Config(), Validation(), CaseSettings(), Filter(remove_m_below=1))
    for name in {name for section in sections for name in names(section.model_dump())}:
        assert re.search(rf"`{name}[`:]|^## {name}$", text, re.MULTILINE), name


def test_demo_goes_from_maps_to_a_report(tmp_path, monkeypatch, capsys):
    """With a smaller configuration in the place of the shipped one, which takes minutes."""
    assert load_config(ROOT / "preprocessing" / "quick.yaml").template_source == "reconstruct"
    write_config(tmp_path, "quick.yaml", **small_run())
    monkeypatch.setattr("soblike.io.files.PACKAGE_DATA", tmp_path)
    assert cli.main(["demo", "-o", str(tmp_path / "out")]) == 0
    assert capsys.readouterr().out.count("σ(r) = ") == 2
    for name in ("summary.json", "report.html", "triangle.png", "report_chains/delensing.1.txt"):
        assert (tmp_path / "out" / name).exists()
