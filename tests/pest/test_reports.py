"""The parts of the command's report on a control file that need no sampling."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest

import kzs_jax as kzs
from kzs_jax._cli import estimates, pest
from kzs_jax._cli.advice import in_flags
from kzs_jax._cli.pest_runs import Runs, sampler_cap
from kzs_jax._pest import conflicts
from kzs_jax._pest.ensemble import distinct_rows
from kzs_jax._pest.observations import Observation
from kzs_jax._pest.problem import read_control_file
from kzs_jax._results.drawing_names import tick_names, wrapped
from pest_cases import echo_case, with_command


def observations(values):
    return [Observation(f"o{row}", value, 1.0, "", value) for row, value in enumerate(values)]


def linear_case(seed, bias):
    """The data, with `bias` in the first; 16 prior runs; 200 posterior runs; and the first's leave-one-out error."""
    random = np.random.default_rng(seed)
    design = random.normal(size=(30, 12))
    values = design @ random.normal(size=12) + random.normal(size=30) + bias * np.eye(30)[0]
    covariance, precision = np.linalg.inv(design.T @ design + np.eye(12)), np.linalg.inv(design @ design.T + np.eye(30))
    draws = random.multivariate_normal(covariance @ design.T @ values, covariance, 200)
    left_out = (precision @ values)[0] / precision[0, 0] ** 0.5
    return observations(values), random.normal(size=(16, 12)) @ design.T, draws @ design.T, left_out


def test_sound_data_are_seldom_said_to_conflict():
    cases = [linear_case(seed, 0) for seed in range(300)]
    # At 1%, more than 9 of 300 has a chance of 0.001.
    assert sum(bool(conflicts.with_the_prior(data, prior)) for data, prior, _, _ in cases) <= 9
    assert sum(bool(conflicts.with_the_rest(data, posterior, True)) for data, _, posterior, _ in cases) <= 9


def test_a_bad_datum_is_named_first_with_its_leave_one_out_error():
    data, prior, posterior, left_out = linear_case(0, 9)
    name, distance = next(iter(conflicts.with_the_rest(data, posterior, True).items()))
    assert name == "o0" and distance == pytest.approx(left_out, rel=0.1) and not conflicts.with_the_prior(data, prior)

    data, prior, posterior, _ = linear_case(0, -40)
    assert list(conflicts.with_the_prior(data, prior)) == ["o0"]
    assert next(iter(conflicts.with_the_rest(data, posterior, False))) == "o0"
    data[0] = data[0]._replace(limits=(data[0].value, np.inf))
    assert not conflicts.with_the_prior(data, prior)


def test_a_repeated_draw_gives_way_to_the_next_new_one():
    draws = np.array([[1.0], [1], [1], [1], [2], [2], [2], [2], [2], [3]])
    assert distinct_rows(draws, 4).tolist() == [0, 4, 9]


def test_own_runs_stay_within_their_room_and_are_never_made_twice(tmp_path):
    command = f"echo >> {tmp_path}/count; ! grep -q 'hk  *3.0' model.in && cp model.in model.out"
    reading = read_control_file(echo_case(tmp_path / "model", with_command(command)))
    points = np.array([[1.0, 0], [2, 0], [1, 0], [3, 0], [4, 0], [5, 0]])
    with pytest.warns(UserWarning, match="A model run failed"):
        np.testing.assert_array_equal(Runs(tmp_path, reading, 50).outputs(points, 3)[:, 1], [1, 2, 1, np.nan])
    again = Runs(tmp_path, reading, None)
    np.testing.assert_array_equal(again.outputs(points, 1)[:, 1], [1, 2, 1, np.nan, 4])
    assert (again.cap, again.spent, again.reused, len((tmp_path / "count").read_text())) == (50, 4, 3, 4)
    (tmp_path / "runs.npz").write_bytes(b"PK\x03\x04")
    with pytest.raises(ValueError, match=r"runs\.npz is damaged"):
        Runs(tmp_path, reading, None)


def test_the_report_has_its_share_of_the_cap():
    assert [sampler_cap(300), sampler_cap(1000), sampler_cap(3000, spent=202)] == [238, 798, 2596]
    with pytest.raises(ValueError, match="--max-evaluations 200 is too few"):
        sampler_cap(200, spent=202)


def test_estimates_give_rounds_and_then_times():
    assert "1,000 runs (125 times as long as one)" in estimates.estimate(5000, 8, np.inf)
    later = estimates.estimate(5000, 8, 3000, seconds=60)
    assert "1,000 runs (2.1 hours)" in later and "The cap is 3,000 runs (6.2 hours), so expect an approximate" in later


def test_a_resumed_run_keeps_its_prior_and_may_change_its_machines():
    assert pest.resumed_options({"options": {"workers": 4}}, {}) == {"workers": 4, "prior": "covariance"}
    assert pest.resumed_options({"options": {"workers": 4}, "cap": None}, {"scheduler": "a"}) == {"scheduler": "a"}


def test_all_that_a_summary_advises_is_put_in_flags():
    root = Path(kzs.__file__).parent
    skipped = ("predictive", "arviz", "storage", "record", "plan", "tables", "drawing_fits")
    # A control file's run has no limits of acceptability, and its figure ranks the residuals without advice.
    skipped += ("limits", "noise_advice")
    files = [path for path in (root / "_results").glob("*.py") if path.stem not in skipped] + [root / "_api/launch.py"]
    advice = []
    for tree in (ast.parse(path.read_text(encoding="utf-8")) for path in files):
        nodes = list(ast.walk(tree))
        parts = {part for node in nodes if isinstance(node, ast.JoinedStr) for part in node.values}
        parts |= {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.JoinedStr):
                advice.append("".join(part.value if isinstance(part, ast.Constant) else "7" for part in node.values))
            elif isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in parts:
                advice.append(node.value)
    python = re.compile(r"kzs\.\w|jax\.|result\.\w|\w=|\wNoise\b")
    advice = [text for text in advice if python.search(text) and "NegativeBinomialNoise" not in text]
    assert len(advice) > 8 and [text for text in advice if python.search(in_flags(text, is_control_file=True))] == []
    assert in_flags("Carry on with kzs.resume(problem, result, until=kzs.Until(n)).", r"a\1") == (
        r"Carry on with kzs resume a\1 --max-evaluations N."
    )


def test_long_names_keep_what_tells_them_apart():
    names = [f"oname:heads_otype:lst_usecol:well{number}_time:1.5" for number in (10, 11, 21)]
    assert tick_names(names) == (["well10", "well11", "well21"], "oname:heads_otype:lst_usecol:…_time:1.5")
    assert tick_names(["well_1", "well_2"]) == (["well_1", "well_2"], "")
    lines = wrapped("$" + "x" * 200 + "_j:71", 26).split("\n")
    assert len(lines) == 3 and lines[0].startswith(r"\$") and lines[2].endswith("_j:71") and len(lines[2]) == 26
