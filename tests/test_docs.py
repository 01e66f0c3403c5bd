"""The Python examples of each page, run in order as one script, and the commands, parsed."""

import re
import shlex
import sys
import types
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import kzs_jax
import kzs_models
from kzs_jax import plots
from kzs_jax._cli import command, sources

ROOT = Path(__file__).parents[1]
PAGES = {str(page.relative_to(ROOT)): page for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]}


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if examples(page)])
@pytest.mark.slow
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", script)
    exec(compile("\n".join(examples(PAGES[name])), name, "exec", dont_inherit=True), vars(script))
    plt.close("all")
    assert any(not key.startswith("__") for key in vars(script))


@pytest.mark.parametrize("name", PAGES)
def test_commands_parse_and_links_lead_somewhere(name):
    text = PAGES[name].read_text(encoding="utf-8")
    for line in re.findall(r"^kzs ([a-z-].*)", text, re.MULTILINE):
        words = shlex.split(line, comments=True)
        parser, run = command._parsers(with_help=False)
        if words[0] == "run" and words[1] in sources.installed_cases():
            sources.add_options(run, sources.find(words[1]))
        assert parser.parse_args(words).command == words[0]
    for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", text):
        assert (PAGES[name].parent / link).exists(), link


def test_every_export_is_in_the_api_page():
    text = PAGES["docs/api.md"].read_text(encoding="utf-8")
    modules = (kzs_jax, kzs_jax.moves, kzs_jax.diagnostics, plots, kzs_models, kzs_models.cases)
    assert [name for module in modules for name in module.__all__ if not re.search(rf"[`.]{name}\b", text)] == []
