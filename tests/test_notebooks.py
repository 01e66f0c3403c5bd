"""The notebooks' install cell, with a mock for pip. `.ci/run` runs the notebooks themselves."""

import importlib.util
import json
import subprocess
from importlib.metadata import version
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_first_cell_installs_only_what_is_missing(path, monkeypatch, tmp_path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    source, asked = next("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"), []

    def pip(words, **_):
        asked.append(words[5:])
        return subprocess.CompletedProcess(words, 0)

    def run_with(*installed):
        with monkeypatch.context() as patch:
            patch.setattr(importlib.util, "find_spec", lambda name: name in installed)
            patch.setattr(subprocess, "run", pip)
            exec(source, {})

    monkeypatch.chdir(path.parent)
    run_with("kzs_jax", "kzs_models", "jax", "jaxlib")
    run_with("jax", "jaxlib")
    run_with()
    project = f"{ROOT}[arviz]"
    assert asked == [[project, f"jax=={version('jax')}", f"jaxlib=={version('jaxlib')}"], [project]]
    monkeypatch.chdir(tmp_path)
    with pytest.raises(FileNotFoundError, match="Set PROJECT"):
        run_with()
