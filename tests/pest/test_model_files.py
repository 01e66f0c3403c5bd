import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kzs_jax as kzs
from kzs_jax._pest.instructions import Instructions
from kzs_jax._pest.templates import Template, all_written, written
from kzs_jax._pest.text import as_number
from pest_cases import echo_case, run_once, with_command, with_options

OUTPUT = """RUN 7  température
STEP 2 HEADS
STEP 2 FLOWS
  10.5 -20.25\t3.0D+02
1234.5678901.234-600.000
a,1.5,,x=2.5%;7.5
(1,2,3) 10.5 4,5 6
(1,2,3)-10.5
"""


def read(tmp_path, instructions, delimiters=""):
    (tmp_path / "a.ins").write_text("pif $\n" + instructions)
    (tmp_path / "a.out").write_bytes(OUTPUT.replace("\n", "\r\n").encode("cp1252"))
    found = Instructions(tmp_path / "a.ins", delimiters).read(tmp_path / "a.out")
    return {name: as_number(text) for name, text in found.items()}


@pytest.mark.parametrize(
    ("instructions", "expected"),
    [
        ("l1 w !a!", {"a": 7}),
        ("L4 !A! !dum! !b!", {"a": 10.5, "b": 300}),
        ("l4 w w !a!", {"a": -20.25}),
        ("l4 !dum! w w !a!", {"a": 300}),
        ("l4 t6 !a!", {"a": -20.25}),
        ("$STEP 2$ $FLOWS$\n\nl1 !a!\n& !b!", {"a": 10.5, "b": -20.25}),
        ("$STEP$\n$STEP$ !a!\nl1 !b!", {"a": 2, "b": 10.5}),
        ("l5 [a]1:8 [b]9:16 [c]17:24", {"a": 1234.567, "b": 8901.234, "c": -600}),
        ("l4 (a)1:3 (b)11:12", {"a": 10.5, "b": -20.25}),
        ("l6 $,$ !a! $=$ !b! $%$", {"a": 1.5, "b": 2.5}),
        ("l6 !dum! !a!", {"a": 1.5}),
        ("l6 w !a[1]!", {"a[1]": 1.5}),
        ("l7 w !a!", {"a": 10.5}),
        ("l7 w w w !a!", {"a": 6}),
        ("l7 w w !a! !b!", {"a": 4, "b": 5}),
        ("l1 $FLOWS$\nl1 !a!", {"a": 10.5}),
        ("l1 w $2$ $FLOWS$\nl1 !a!", {"a": 10.5}),
        ("$STEP$ w $FLOWS$\nl1 !a!", {"a": 10.5}),
        # Line 1 has a 7 and line 5 has one sooner, but each try goes three lines on.
        ("l3 $7$ !a!", {"a": 0.5}),
    ],
)
def test_each_instruction(tmp_path, instructions, expected):
    assert read(tmp_path, instructions) == expected


def test_further_delimiters(tmp_path):
    assert read(tmp_path, "l6 $=$ !a! !b!", delimiters="%;") == {"a": 2.5, "b": 7.5}
    assert read(tmp_path, "l7 w !a!", delimiters=",") == {"a": 2}


@pytest.mark.parametrize(
    ("instructions", "message"),
    [
        ("l9 !a!", "a.ins, line 2 cannot be followed in a.out: it ends after 8 lines"),
        ("l2\n$RUN$ !a!", "line 3 .* no line from line 3 on has 'RUN'"),
        ("l2 !dum! $FLOWS$", "'FLOWS' is not found on its line 2, which is 'STEP 2 HEADS'"),
        ("l2 $FLOWS$", "no line from line 2 on, in steps of 2, has 'FLOWS'"),
        ("l8 w !a!", "no further word .*additional_ins_delimiters"),
        ("l2 w w w", "no further word"),
        ("l4 (a)1:2", "nothing to read for a"),
        ("l5 !a! !b!", "nothing to read for b"),
        ("!a!", "must start with a line advance"),
        ("l1 [a]9:1", "is no instruction"),
        ("l1 $RUN", "not closed"),
    ],
)
def test_instructions_that_cannot_be_followed(tmp_path, instructions, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, instructions)


def test_fortran_numbers():
    words = ["1.5D-03", "-.5d2", "1.5-103", "2.+100", "+3", "*****", "1_0", "1.5-2.5", "NaN", "2020-01", ""]
    assert list(map(as_number, words)) == [1.5e-3, -50, 1.5e-103, 2e100, 3, *[None] * 6]


@given(st.floats(1e-99, 1e99) | st.floats(0.01, 1e4), st.sampled_from([1, -1]), st.integers(8, 30))
def test_a_field_is_filled_with_digits_and_a_point(size, sign, width):
    text = written(sign * size, width)
    assert len(text) <= width and "." in text
    # At worst a sign, a point and four characters of exponent are not digits.
    assert abs(float(text) / (sign * size) - 1) <= 0.51 * 10.0 ** (7 - width) + 3e-16


@given(st.floats(-1e120, 1e120) | st.floats(-1e4, 1e4) | st.floats(9.99, 10), st.integers(4, 30), st.booleans())
def test_numbers_that_are_written_together_are_as_close_as_one_alone(value, width, decimal_only):
    (text, _), alone = (
        all_written(np.array([value, 1]), np.array([width, 9]), decimal_only),
        written(value, width, decimal_only),
    )
    assert len(text) <= width and (text or alone is None) and not (decimal_only and b"e" in text)
    if alone is not None:
        assert b"." in text and abs(float(text) - value) <= abs(float(alone) - value) + 4e-16 * abs(value)


def test_narrow_fields_lose_no_digit_that_fits():
    cases = [(1 / 3, 6), (12345.678, 6), (1.23456e-7, 8), (9.9999, 4), (-123456.0, 6), (123456.0, 3)]
    assert [written(*case) for case in cases] == ["0.3333", "12346.", "1.235e-7", "10.0", "-1.2e5", None]
    assert written(1.23456e-7, 10, decimal_only=True) == "0.00000012"


def test_template_keeps_its_columns_and_other_bytes(tmp_path):
    (tmp_path / "a.tpl").write_bytes(b"ptf #\r\n\xe9 ~#a   ## B   # end \r\n\r\n#a #\r\n")
    template = Template(tmp_path / "a.tpl")
    assert template.filled([b"1.5", b"-2.", b"1.5"], zeros=False) == b"\xe9 ~   1.5    -2. end \n\n 1.5\n"
    assert template.filled([b"1.5", b"-2.", b"1.5"], zeros=True) == b"\xe9 ~0001.5-00002. end \n\n01.5\n"


def test_narrowest_field_sets_the_digits_everywhere_and_is_warned_of(tmp_path):
    path = echo_case(tmp_path, ("vk ~", "vk ~vk        ~ ~rch~ ~"))
    with pytest.warns(UserWarning, match="Narrow template fields round rch, which"):
        problem = kzs.from_pest(path)
    assert run_once(problem, {"rch": 1 / 3, "hk": 1 / 3})[:2].tolist() == [10.17, 1 / 3]


def test_field_that_cannot_hold_a_bound_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"hk can be 1e\+10, which does not fit 4 characters"):
        kzs.from_pest(echo_case(tmp_path, ("hk".center(22), "hk"), ("1000.0", "1e10")))


def test_options_reach_the_templates_and_instructions(tmp_path):
    changes = [
        with_options("tpl_force_decimal(true) additional_ins_delimiters(:) check_tplins(false)"),
        with_command("! grep e- model.in && tr ' ' : < model.in > model.out"),
        ("!o_vk!", "!o_vk! [extra]1:1"),
        ("hk ~" + "hk".center(22), "hk ~hk        "),
    ]
    assert run_once(kzs.from_pest(echo_case(tmp_path, *changes)), {"rch": 1, "hk": 1e-5 / 3})[1] == 0.0000033333


def test_only_a_fitted_observation_must_be_a_number(tmp_path):
    overflowed = "sed 's/^{0} .*/{0} *****/' model.in > model.out"
    problem = kzs.from_pest(echo_case(tmp_path, with_command(overflowed.format("ss"))))
    np.testing.assert_array_equal(run_once(problem), [11.5, 100, np.nan, 25, 1])
    with pytest.raises(RuntimeError, match=r"finds '\*+' for o_hk in model.out"):
        run_once(kzs.from_pest(echo_case(tmp_path, with_command(overflowed.format("hk")))))
