"""The Python examples of each page, run in order as one script, and the commands, parsed."""

import re
import runpy
import shlex
import sys
import types
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from kzs_jax._cli import command, sources

ROOT = Path(__file__).parents[1]
PAGES = {str(page.relative_to(ROOT)): page for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]}
MAKE_API = runpy.run_path(str(ROOT / "docs" / "make_api.py"))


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
        parser, chosen = command._parsers(with_help=False, chosen=words[0])
        if words[0] in ("run", "compare") and words[1] in sources.installed_cases():
            sources.add_options(chosen, sources.find(words[1]))
        assert parser.parse_args(words).command == words[0]
    for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", text):
        assert (PAGES[name].parent / link).exists(), link


def test_the_api_page_is_current():
    is_current = PAGES["docs/api.md"].read_text(encoding="utf-8") == MAKE_API["page"]()
    assert is_current, "Run python docs/make_api.py."


def test_every_public_name_has_a_docstring():
    entries = re.split(r"^(?=#+ `|\*\*`)", MAKE_API["page"](), flags=re.MULTILINE)
    assert [entry.split("`")[1] for entry in entries if MAKE_API["NO_DOCSTRING"] in entry] == []
