import codecs
import re
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import kzs_jax as kzs
from kzs_jax._pest.problem import read_control_file
from pest_cases import AT_POINT, POINT, echo_case, run_once, well_case, with_options

VERSION_2 = {
    "case.pst": """# made by hand
pcf version=2
* control data keyword # and a comment
pestmode estimation
* parameter data external
tables\\Pars.csv
"more pars.dat" sep w missing_values NA
* observation data external
obs.csv
* model command line
cp model.in model.out
* model input external
in.csv
* model output
model.ins model.out
* prior information external
pi.csv
""",
    "tables/pars.csv": "NAME,transform,value,lower_bound,upper_bound,scale,offset,partied,note\n"
    'RCH,none,2,-1,7,0.5,10,,"wet, dry"\nvk,tied,2.5,0.1,100,,,HK,\n,,,,,,,,\n',
    "more pars.dat": "parnme partrans parval1 parlbnd parubnd scale\nhk log 10 0.1 1e3 NA\nss fixed 3 1 5 2\n",
    "obs.csv": "obsnme;obsval;weight;obgnme\no_rch;11.5;4;heads\no_hk;20;0.5;heads\no_ss;;0;heads\no_vk;5;0;heads\n",
    "in.csv": "pest_file,model_file\nmodel.tpl,model.in\n",
    "pi.csv": "pilbl,equation,weight,obgnme\npi1,2.0 * log(hk) - 1.0 * rch = 0.5,10,beliefs\n",
}


def version_2(folder, *changes):
    echo_case(folder)
    (folder / "tables").mkdir()
    for name, text in VERSION_2.items():
        for old, new in changes:
            text = text.replace(old, new)
        (folder / name).write_text(text)
    return folder / "case.pst"


def assert_is_the_echo_case(problem):
    assert problem.forward.observation_names == ("o_rch", "o_hk", "o_ss", "o_vk", "pi1")
    np.testing.assert_array_equal(problem.data, [11.5, 20, np.nan, np.nan, 0.5])
    np.testing.assert_allclose(np.asarray(problem.noise.sd)[[0, 1, 4]], [0.25, 2, 0.1])
    marginals = problem.prior.marginals
    found = [marginals.loc, marginals.scale, marginals.low, marginals.high]
    np.testing.assert_allclose(found, [[1, 2], [1, 2], [-1, -1], [3, 7]])
    np.testing.assert_allclose(run_once(problem), AT_POINT)


def test_model_takes_a_dict_and_sees_scale_offset_fixed_and_tied(tmp_path):
    problem = kzs.from_pest(str(echo_case(tmp_path)))
    assert_is_the_echo_case(problem)
    np.testing.assert_allclose(problem.forward(POINT), AT_POINT)
    with pytest.raises(ValueError, match=r"needs a value for hk.*lower case"):
        problem.forward({"rch": 1.0, "HK": 1.0})


def test_version_2_with_aliases_and_several_tables(tmp_path):
    assert_is_the_echo_case(kzs.from_pest(version_2(tmp_path)))


@pytest.mark.parametrize("make", [echo_case, version_2])
@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode() + b"\x1a",
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-le"),
        lambda text: text.rstrip().encode(),
        lambda text: text.replace("heads", "piézo").encode("cp1252"),
        lambda text: (
            re.sub("cp model.in.*|sep w missing.*|.", lambda x: x[0] if x[0][1:] else x[0].upper(), text)
            .replace("MODEL.IN\n", "model.in\n")
            .encode()
        ),
    ],
    ids=["windows", "old mac", "bom", "utf-16", "unmarked utf-16", "no last line end", "cp1252", "upper case"],
)
def test_files_as_people_save_them(tmp_path, make, saved):
    path = make(tmp_path)
    for file in filter(lambda file: file.is_file(), tmp_path.rglob("*")):
        file.write_bytes(saved(file.read_text()))
    assert_is_the_echo_case(kzs.from_pest(path))


@pytest.mark.parametrize(
    "changes",
    [
        [("1000.0", "1.0D+03"), ("0.5 10.0 1", ".5 1.d1")],
        [("* observation data\n", "\n# note\n*   observation data # note\n\n"), ("4.0 heads", "4.0\theads # a ++ b")],
        [("heads\nbeliefs\n", "")],
        [(" all ", " untied ")],
        [("log(hk) - 1.0 * rch =", "log(hk)\n& - 1.0\n& * rch =")],
        [("2.0 * log(hk) - 1.0 * rch =", "-1*rch + 2.0e+0*LOG(HK)=")],
        [("* model input/output\n", "* model input\n"), ("model.ins", "* model output\nmodel.ins")],
        [("model.tpl model.in", '".\\MODEL.TPL" .\\model.in'), ("cp model.in model.out", '"cp model.in model.out"')],
        [with_options("lambdas(0.1, 1.0) ies_num_reals(50) # note", "# off(1)", "parcov()")],
        [("10.0 beliefs", "10.0 beliefs\npi2 1.0 * rch = 9 0.0 beliefs"), ("0.0 heads", "0.0 less_than")],
        [("10.0 beliefs", "10.0 regul_a")],
    ],
)
def test_other_ways_to_write_the_same_case(tmp_path, changes):
    assert_is_the_echo_case(kzs.from_pest(echo_case(tmp_path, *changes)))


@pytest.mark.parametrize("version", [1, 2])
def test_files_that_pyemu_wrote_drive_a_compiled_program(tmp_path, version):
    problem = kzs.from_pest(well_case(tmp_path / "my model", version))
    np.testing.assert_array_equal(problem.data, [100.9, 102.5, 103.7, 105.4, np.nan, 1])
    np.testing.assert_allclose(run_once(problem, {"t": 100.0, "r": 3.0}), [103, 104.5, 106, 107.5, 114, 2])


def test_regularisation_and_a_missing_ensemble_are_left_out_with_a_warning(tmp_path):
    changes = ("estimation", "regularisation"), ("10.0 beliefs", "10.0 regul_a"), ("0.5 heads", "0.5 regul_b")
    with pytest.warns(UserWarning, match=r"regularisation groups \(2 entries\) are left out"):
        problem = kzs.from_pest(echo_case(tmp_path, *changes))
    np.testing.assert_array_equal(problem.data, [11.5, np.nan, np.nan, np.nan])
    with pytest.warns(UserWarning, match="ies_par_en is not used: there is no file prior.jcb"):
        kzs.from_pest(echo_case(tmp_path, with_options("ies_par_en(prior.jcb)")))


def test_columns_set_the_prior_and_the_noise(tmp_path):
    changes = [
        ("parubnd scale\nhk log 10 0.1 1e3 NA", "parubnd scale standard_deviation mean\nhk log 10 0.1 1e3 NA 0.3 100"),
        ("obgnme\no_rch;11.5;4;heads", "obgnme;standard_deviation\no_rch;11.5;4;heads;0.7"),
    ]
    problem = kzs.from_pest(version_2(tmp_path, *changes))
    np.testing.assert_allclose([problem.prior.marginals.loc, problem.prior.marginals.scale], [[2, 2], [0.3, 2]])
    np.testing.assert_allclose(problem.noise.sd[:2], [0.7, 2])
    # The tie keeps the ratio of the initial values, whatever the prior's centre.
    np.testing.assert_allclose(run_once(problem), AT_POINT)


@pytest.mark.parametrize("nothing", ["NA", "#N/A", "<NA>", "NULL"])
def test_a_row_with_no_number_in_an_optional_column_falls_back(tmp_path, nothing):
    changes = [
        ("obgnme\no_rch;11.5;4;heads", "obgnme;standard_deviation;less_than\no_rch;11.5;4;heads;0.7;?"),
        ("0.5;heads", "0.5;heads;?;?"),
        ("partied,note", "partied,note,standard_deviation,mean"),
        ('dry"\nvk,tied,2.5,0.1,100,,,', 'dry",?,?\nvk,tied,2.5,0.1,100,?,?,'),
        ("?", nothing),
    ]
    problem = kzs.from_pest(version_2(tmp_path, *changes))
    np.testing.assert_allclose(problem.noise.sd[:2], [0.7, 2])
    np.testing.assert_allclose([problem.prior.marginals.loc, problem.prior.marginals.scale], [[1, 2], [1, 2]])
    np.testing.assert_allclose(run_once(problem), AT_POINT)


def test_a_tied_parameter_that_starts_at_0_with_its_parent_stays_equal_to_it(tmp_path):
    changes = ("relative 2.0 -1.0", "relative 0.0 -1.0"), ("factor 2.5", "factor 0.0"), ("vk hk", "vk rch")
    np.testing.assert_allclose(run_once(kzs.from_pest(echo_case(tmp_path, *changes))), [11.5, 100, 6, 3, 1])


@pytest.mark.parametrize("keyword", ["missing_value", "MISSING_VALUES"])
def test_a_code_for_missing_values_is_matched_as_a_number(tmp_path, keyword):
    path = version_2(tmp_path, ("missing_values NA", f"{keyword} -999"), ("1e3 NA", "1e3 -999.0"))
    assert_is_the_echo_case(kzs.from_pest(path))


def test_tie_by_group_ties_to_the_first_of_each_group_but_leaves_a_parent_free(tmp_path):
    problem = kzs.from_pest(echo_case(tmp_path, with_options("tie_by_group(true)"), ("ss fixed", "ss none")))
    assert problem.prior.names == ("rch", "hk")
    np.testing.assert_allclose(run_once(problem), [11.5, 100, 3 / 2 * 3 * 2, 25, 1])


@pytest.mark.parametrize(
    ("change", "note"),
    [
        (with_options("ies_par_enn(prior.csv)"), "ies_par_enn is not known, and is ignored. Did you mean ies_par_en?"),
        (with_options("parcvo(prior.cov)"), "Did you mean parcov?"),
        (with_options("ies_observation_ensemble(noise.csv)"), "ies_obs_en is not used: the noise comes from"),
        (with_options("ies_drop_conflicts(true)"), "ies_drop_conflicts is not used"),
        (with_options("ies_enforce_bounds(false)"), "always cut at the bounds"),
        (with_options("par_sigma_range(6)", "par_sigma_range(4)"), "par_sigma_range is given more than once"),
        (("* prior information", "* prior informaton"), "Did you mean prior information?"),
    ],
)
def test_a_setting_that_would_change_the_answer_is_named(tmp_path, change, note):
    (doubt,) = read_control_file(echo_case(tmp_path, change)).doubts
    assert note in doubt


def test_harmless_settings_pass_in_silence_and_a_misspelt_column_does_not(tmp_path):
    options = with_options("ies_no_noise(false)", "ies_reg_factor(0.0)", "ies_num_reals(50)", "glm_num_reals(9)")
    reading = read_control_file(echo_case(tmp_path, options))
    assert not reading.doubts and "Prior information (equations: 1) is fitted as further data" in reading.account
    path = version_2(tmp_path, ("obgnme\no_rch;11.5;4;heads", "obgnme;standard_devation;well\no_rch;11.5;4;heads;1;a"))
    (doubt,) = read_control_file(path).doubts
    assert "Did you mean standard_deviation?" in doubt


@pytest.mark.parametrize(
    ("changes", "residuals"),
    [
        ([("0.5;heads", "0.5;less_than_top")], [0, 0, -5]),
        ([("0.5;heads", "0.5;g_base")], [5, 0, 0]),
        ([("weight;obgnme\no_", "weight;obgnme;greater_than;less_than\no_"), ("0.5;heads", "0.5;a;12;26")], [1, 0, -2]),
    ],
)
def test_an_inequality_counts_only_where_it_is_broken(tmp_path, changes, residuals):
    problem = kzs.from_pest(version_2(tmp_path, *changes))
    errors = [problem.noise.errors(None, np.array([12, x, 0, 0, 0.5]), problem.data) for x in (10, 20, 30, np.nan)]
    np.testing.assert_allclose([each.residual[:2] for each in errors], [[-2, x] for x in [*residuals, np.nan]])


def test_robust_noise_is_students_t_with_the_weights_for_scales(tmp_path):
    problem, prediction = kzs.from_pest(echo_case(tmp_path), robust=True), np.array([20.0, 21, 0, 0, 0.5])
    density = np.asarray(problem.noise.left_out(None, prediction, problem.data))
    np.testing.assert_allclose(density[:2], stats.t.logpdf([11.5, 20], 4, prediction[:2], [0.25, 2]))


@pytest.mark.parametrize(
    ("option", "forecasts", "note"),
    [
        ("My List.txt", ["o_vk", "o_hk"], ""),
        ("o_rch, o_vk, my list.txt", ["o_rch", "o_vk", "o_hk"], ""),
        ("o_hk,gone.txt", ["o_hk"], "gone.txt, for which there is no observation or file"),
        ("o_hk,flux.vec", ["o_hk"], "flux.vec is left out: it is a vector of sensitivities"),
    ],
)
def test_forecasts_in_a_file(tmp_path, option, forecasts, note):
    path = echo_case(tmp_path, with_options(f"forecasts({option})"))
    (tmp_path / "My List.txt").write_bytes(b"# for the report\r\nO_VK\r\n\r\no_hk,\r\n")
    (tmp_path / "flux.vec").write_text("2 1 2\n1\n2\n* row names\nrch\nhk\n* column names\nflux\n")
    reading = read_control_file(path)
    assert reading.forecasts == forecasts and [note in doubt for doubt in reading.doubts] == [True] * bool(note)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("pcf\n", "ptf ~\n"), "not a PEST control file"),
        (("estimation", "pareto"), "PESTMODE pareto is not supported"),
        (("* parameter groups", "* svd assist\nbase.pst\n* parameter groups"), "SVD-assist"),
        (with_options("tie_by_group(maybe)"), "tie_by_group is 'maybe'. Give true or false"),
        (with_options("enforce_tied_bounds(true)"), "enforce_tied_bounds is not supported"),
        (with_options("parcov prior.cov"), r"line 11: cannot read \+\+parcov"),
        (with_options("parcov(prior.cov)"), "parcov: there is no file prior.cov"),
        (with_options("par_sigma_range(0)"), "par_sigma_range is 0"),
        (("heads\nbeliefs", "heads heads.cov\nbeliefs"), "line 20: there is no file heads.cov"),
        (("0.5 10.0 1", "0.5 10.0 2"), "rch .*DERCOM"),
        (("vk hk", "vk hk\nsy = 2 * ss"), "secondary parameters"),
        (("vk hk", "vk ss"), "vk is tied to ss, which is not an adjustable"),
        (("vk hk\n", ""), "vk is tied to nothing"),
        (("vk hk", "vk hk\nrch hk"), "should name a tied parameter"),
        (("hk log factor 10.0 0.1", "hk none factor 0 -1"), "starts at 0"),
        (("10.0 0.1 1000.0", "10.0 0 1000.0"), "hk is log-transformed"),
        (("10.0 0.1 1000.0", "2000 0.1 1000.0"), "hk has PARVAL1 2000"),
        (("2.0 -1.0 7.0", "2.0 2.0 2.0"), "make it fixed"),
        (("2.0 -1.0 7.0", "2,5 -1.0 7.0"), "line 14: PARVAL1 is '2,5'"),
        (("0.5 10.0 1", "0 10.0 1"), "SCALE 0"),
        (("rch none", "rch logit"), "PARTRANS is 'logit'"),
        (("ss fixed", "HK fixed"), "hk is listed twice"),
        (("o_ss 6.0", "O_HK 6.0"), "o_hk is listed twice"),
        (("20.0 0.5 heads", "20.0 -0.5 heads"), "weight is -0.5"),
        (("20.0 0.5 heads", "20.0"), "WEIGHT is missing"),
        (("4.0 heads\no_hk 20.0 0.5", "0 heads\no_hk 20.0 0"), "no observation with weight"),
        (("log(hk)", "hk"), r"write log\(hk\)"),
        (("1.0 * rch", "1.0 * ss"), "ss is not an adjustable"),
        (("1.0 * rch", "rch"), "cannot read"),
        (("cp model.in model.out\n", ""), "no command"),
        (("model.tpl", "other.tpl"), "there is no file other.tpl"),
        (("model.tpl model.in", "model.tpl ..\\model.in"), "not a path within"),
        (("model.ins model.out", "model.ins C:\\runs\\model.out"), "not a path within"),
        (("model.ins model.out", "model.ins /runs/model.out"), "not a path within"),
        (("model.tpl model.in", "model.tpl model.in\nmodel.tpl model.in"), "two templates"),
        (("pif @\n", ""), "model.ins must start with ptf or pif"),
        (("ptf ~", "ptf"), "starts with ptf"),
        (("rch ~", "rch ~~"), "model.tpl, line 2: a ~ has no partner"),
        (("  ss  ", "  sy  "), "field for 'sy'"),
        ((" rch  ", " ss   "), "No template has a field for rch"),
        (("!o_ss!", "!dum!"), "No instruction file reads o_ss"),
        (("!o_ss!", "!o_ss! !o_hk!"), "o_hk more than once"),
        (("!o_ss!", "!o_ss! !extra!"), "reads extra, which case.pst lacks"),
    ],
)
def test_what_is_wrong_or_unsupported_is_refused_by_name(tmp_path, change, message):
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        kzs.from_pest(echo_case(tmp_path, change))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("obgnme\no_rch;11.5;4;heads", "obgnme;less_than;greater_than\no_rch;11.5;4;heads;2;3"), "Swap them"),
        (("obgnme\no_rch;11.5;4;heads", "obgnme;cycle\no_rch;11.5;4;heads;1"), "cycles of PESTPP-DA"),
        (("o_rch;11.5", "o_rch;11,5"), "obs.csv, line 2: OBSVAL is '11,5'"),
        (("0.5,10,beliefs", "0,5,10,beliefs"), "5 cells, under 4 headings"),
        (("obsnme;", "label;"), "must name the columns"),
        (("NAME,", "NAME,parnme,"), "more than one column stands for parnme"),
        (("sep w", "skip 1"), "only by sep"),
    ],
)
def test_bad_tables_are_refused(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        kzs.from_pest(version_2(tmp_path, change))


@pytest.mark.parametrize(
    "setting",
    [
        {"workers": 0},
        {"timeout": -1},
        {"prior": "flat"},
        {"robust": "no"},
        {"scheduler": 8786},
        {"scheduler": "a", "workers": 2},
    ],
)
def test_bad_arguments_are_refused(tmp_path, setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        kzs.from_pest(echo_case(tmp_path), **setting)


def test_text_files_need_no_extra(tmp_path):
    script = "import sys, kzs_jax; kzs_jax.from_pest(sys.argv[1]); assert not {'pyemu', 'pandas'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script, version_2(tmp_path)], check=True)
