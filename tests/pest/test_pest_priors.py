import jax
import numpy as np
import pytest
from scipy import stats

import kzs_jax as kzs
from kzs_jax._pest import vectors
from kzs_jax._pest.correlations import Correlations
from kzs_jax._pest.fitted_prior import fitted_blocks
from kzs_jax._pest.parameters import read_parameters
from kzs_jax._pest.problem import read_control_file
from kzs_jax._pest.realisations import read_realisations
from kzs_jax._pest.sections import Sections
from kzs_jax._problem.model.posterior import Posterior
from kzs_jax._problem.points import point_count, to_positions
from kzs_jax._problem.priors.parameters import log_prior, with_functions
from kzs_jax._problem.problem import parameter_names
from pest_cases import echo_case, prior_draws, with_options

# rch has sd 3 and log10(hk) has 0.5, and their correlation is 0.8. ss is fixed.
MATRIX = "3 3 1\n9 0 1.2\n0 1 0\n1.2 0\n2.5D-01\n* row and column names\nRCH\nss\nhk\n"
PAIR = "2 2 2\n4.5 0.6\n0.6 0.125\n* row names\na\nb\n* column names\na\nb\n"
PLPROC = "2 2 1\n0.25 1.2\n1.2 9\n"
BLOCK = "START COVARIANCE_MATRIX\nfile b.mat\n{}\nEND COVARIANCE_MATRIX"
RCH, LOG_HK = stats.truncnorm(-1, 5 / 3, 2, 3), stats.truncnorm(-4, 4, 1, 0.5)


def with_files(folder, option, files):
    path = echo_case(folder, with_options(f"{option}({next(iter(files))})"))
    for name, text in files.items():
        (folder / name).write_text(text)
    return kzs.from_pest(path)


def assert_distributed(values, expected):
    assert stats.kstest(np.asarray(values), expected.cdf).pvalue > 1e-5


@pytest.mark.parametrize(
    ("options", "prior", "rch", "log_hk"),
    [
        ([], "normal", stats.truncnorm(-1.5, 2.5, 2, 2), stats.truncnorm(-2, 2, 1, 1)),
        (["par_sigma_range(8)"], "normal", stats.truncnorm(-3, 5, 2, 1), stats.truncnorm(-4, 4, 1, 0.5)),
        (["parcov(unread.cov)"], "uniform", stats.uniform(-1, 8), stats.uniform(-1, 4)),
    ],
)
def test_independent_prior_and_its_density(tmp_path, options, prior, rch, log_hk):
    problem = kzs.from_pest(echo_case(tmp_path, with_options(*options)), prior=prior)
    draws, density = prior_draws(problem), jax.jit(lambda point: log_prior(problem, point))
    assert_distributed(draws["rch"], rch)
    assert_distributed(np.log10(draws["hk"]), log_hk)
    expected = rch.logpdf(3.0) + log_hk.logpdf(2.0) - np.log(100 * np.log(10))
    np.testing.assert_allclose(density({"rch": 3.0, "hk": 100.0}), expected)
    assert density({"rch": 3.0, "hk": 1001.0}) == -np.inf
    assert prior in problem.prior.description and problem.prior.is_uniform == (prior == "uniform")


def test_correlated_prior_keeps_its_marginals_ranks_and_density(tmp_path):
    problem = with_files(tmp_path, "parcov", {"prior.cov": MATRIX})
    draws = prior_draws(problem)
    assert_distributed(draws["rch"], RCH)
    assert_distributed(np.log10(draws["hk"]), LOG_HK)
    # Its standard error is about 0.003.
    assert abs(stats.spearmanr(draws["rch"], draws["hk"]).statistic - 6 / np.pi * np.arcsin(0.4)) < 0.015

    point, density = {"rch": 3.0, "hk": 100.0}, jax.jit(lambda point: log_prior(problem, point))
    z = stats.norm.ppf([RCH.cdf(3), LOG_HK.cdf(2)])
    copula = stats.multivariate_normal(cov=[[1, 0.8], [0.8, 1]]).logpdf(z) - stats.norm.logpdf(z).sum()
    np.testing.assert_allclose(density(point), copula + RCH.logpdf(3) + LOG_HK.logpdf(2) - np.log(100 * np.log(10)))
    assert np.isfinite(density({"rch": 7.0, "hk": 0.1}))
    assert jax.jit(lambda point: problem.from_normal(problem.to_normal(point)))(point) == pytest.approx(point)


def covariance_of(problem):
    """Of rch and then hk."""
    prior = problem.prior
    factor = np.eye(2) if prior.correlation_factor is None else prior.correlation_factor
    factor = np.asarray(prior.marginals.scale)[:, None] * factor
    return (factor @ factor.T)[::-1, ::-1]


@pytest.mark.parametrize(
    ("files", "covariance"),
    [
        ({"a.cov": "2 2 -1\n0.25\n9\n* row and column names\nhk\nrch\n"}, 0),
        (
            {"a.unc": "#\nSTART STANDARD_DEVIATION\nhk 0.25\nstd_multiplier 2\nRCH 1.5\nEND STANDARD_DEVIATION"},
            0,
        ),
        ({"a.unc": 'start covariance_matrix\nfile "My Prior.mat"\nend covariance_matrix', "My Prior.mat": MATRIX}, 1.2),
        (
            {
                "a.unc": "START COVARIANCE_MATRIX\nfile b.mat\nvariance_multiplier 2\nfirst_parameter rch\n"
                "last_parameter hk\nEND COVARIANCE_MATRIX",
                "b.mat": PAIR,
            },
            1.2,
        ),
        ({"a.unc": "~ My prior\n" + BLOCK.format("parameter_list_file l"), "b.mat": PLPROC, "l": "HK\nrch # a"}, 1.2),
        ({"a.unc": BLOCK.format("first_parameter rch\nlast_parameter hk"), "b.mat": "2 2 -1\n9\n0.25\n"}, 0),
        # With a row for the fixed parameter, and without.
        *(
            ({"a.unc": BLOCK.format("first_parameter rch\nlast_parameter ss"), "b.mat": matrix}, 1.2)
            for matrix in ("3 3 1\n9 1.2 0\n1.2 0.25 0\n0 0 1", "2 2 1\n9 1.2\n1.2 0.25")
        ),
    ],
)
def test_covariance_files(tmp_path, files, covariance):
    problem = with_files(tmp_path, "parameter_covariance", files)
    np.testing.assert_allclose(covariance_of(problem), [[9, covariance], [covariance, 0.25]])


@pytest.mark.parametrize("name", ["prior.jcb", "prior.cov", "prior.unc"])
def test_covariances_that_pyemu_wrote(tmp_path, monkeypatch, name):
    pyemu = pytest.importorskip("pyemu")
    monkeypatch.chdir(tmp_path)
    cov = pyemu.Cov(np.array([[0.25, 1.2], [1.2, 9]]), names=["hk", "rch"])
    {"jcb": cov.to_coo, "cov": cov.to_ascii, "unc": cov.to_uncfile}[name[-3:]](name)
    problem = kzs.from_pest(echo_case(tmp_path, with_options(f"parcov({name})")))
    np.testing.assert_allclose(covariance_of(problem), [[9, 1.2], [1.2, 0.25]])


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a.cov": PAIR}, "no entry for rch, hk"),
        ({"a.cov": MATRIX.replace("1.2", "1.6")}, "a.cov is not positive definite"),
        ({"a.cov": MATRIX.replace("9 0", "0 0")}, "rch one positive variance"),
        ({"a.cov": MATRIX.replace("0 1 0\n", "")}, "not a square PEST matrix"),
        ({"a.cov": PLPROC}, "a.cov does not name its rows.*parameter_list_file"),
        ({"a.unc": BLOCK.format(""), "b.mat": PLPROC}, "b.mat does not name its rows"),
        ({"a.unc": BLOCK.format("first_parameter hk\nlast_parameter hk"), "b.mat": PLPROC}, "1 parameters for 2 rows"),
        ({"a.csv": ""}, "CSV is not supported"),
        ({"a.unc": "START STANDARD_DEVIATION\nhk 1\n"}, "stops inside a block"),
        ({"a.unc": "START STANDARD_DEVIATION\nhk 1\nhk 2\nEND STANDARD_DEVIATION"}, "hk one positive variance"),
        ({"a.unc": "START PEST_CONTROL_FILE\n"}, "PEST_CONTROL_FILE is not supported"),
    ],
)
def test_bad_covariances(tmp_path, files, message):
    with pytest.raises(ValueError, match=message):
        with_files(tmp_path, "parcov", files)


def test_obscov_replaces_the_weights_of_the_observations_alone(tmp_path):
    matrix = MATRIX.replace("RCH\nss\nhk", "o_hk\no_ss\no_rch")
    cov = np.asarray(with_files(tmp_path, "obscov", {"noise.cov": matrix}).noise.cov)
    np.testing.assert_allclose(cov[np.ix_([0, 1, 4], [0, 1, 4])], [[0.25, 1.2, 0], [1.2, 9, 0], [0, 0, 0.01]])


@pytest.mark.parametrize("matrix", ["4 1 0 0\n1 9 0 0\n0 0 1 0\n0 0 0 1", "4 4 1\n4 1 0 0 1 9 0 0 0 0 1 0 0 0 0 1"])
def test_a_groups_covariance_is_its_noise(tmp_path, matrix):
    path = echo_case(tmp_path, ("heads\nbeliefs", "heads heads.cov\nbeliefs"))
    (tmp_path / "heads.cov").write_text(matrix)
    cov = np.asarray(kzs.from_pest(path).noise.cov)
    np.testing.assert_allclose(cov[np.ix_([0, 1, 4], [0, 1, 4])], [[4, 1, 0], [1, 9, 0], [0, 0, 0.01]])
    with pytest.raises(ValueError, match=r"needs independent errors, and heads\.cov correlates them"):
        kzs.from_pest(path, robust=True)


def test_a_regularisation_groups_covariance_is_the_prior_about_the_preferred_values(tmp_path):
    equations = "a 2.0 * rch = 5.0 1.0 regul_pp\nb 1.0 * log(hk) = 1.5 1.0 regul_pp"
    changes = ("estimation", "regularisation"), ("heads\nbeliefs", "heads\nregul_pp pp.cov")
    path = echo_case(tmp_path, *changes, ("pi1 2.0 * log(hk) - 1.0 * rch = 0.5 10.0 beliefs", equations))
    (tmp_path / "pp.cov").write_text("2 2 1\n36 2.4\n2.4 0.25\n")
    reading = read_control_file(path)
    prior = reading.problem.prior
    np.testing.assert_allclose([prior.marginals.loc, prior.marginals.scale], [[1.5, 2.5], [0.5, 3]])
    np.testing.assert_allclose(prior.blocks.times(np.eye(2), 1), [[1, 0.8], [0.8, 1]])
    assert not reading.doubts and len(reading.data) == 4 and "preferred values with pp.cov" in prior.description


def realisations(count=2000):
    """Of rch and hk, with the marginals RCH and LOG_HK and a copula of correlation 0.8."""
    ranks = stats.norm.cdf(np.random.default_rng(1).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], count))
    return np.column_stack([RCH.ppf(ranks[:, 0]), 10 ** LOG_HK.ppf(ranks[:, 1])])


def as_csv(values, names="RCH,hk"):
    return f"real_name,{names}\n" + "".join(f"{i},{','.join(map(str, row))}\n" for i, row in enumerate(values))


def test_an_ensemble_gives_the_prior_its_moments_and_correlation(tmp_path):
    values = realisations()
    problem = with_files(tmp_path, "ies_par_en", {"prior.csv": as_csv(values) + "base,-1e9,1e9\n"})
    draws = prior_draws(problem)
    ours, theirs = np.array([draws["rch"], np.log10(draws["hk"])]), np.array([values[:, 0], np.log10(values[:, 1])])
    # Of 20,000 draws, each has a standard error of under 0.01 sds.
    np.testing.assert_allclose((ours.mean(axis=1) - theirs.mean(axis=1)) / theirs.std(axis=1), 0, atol=0.03)
    np.testing.assert_allclose(ours.std(axis=1), theirs.std(axis=1), rtol=0.025)
    assert abs(np.corrcoef(ours)[0, 1] - np.corrcoef(theirs)[0, 1]) < 0.02
    assert "2,000 realisations in prior.csv" in problem.prior.description
    assert "PARVAL1" in kzs.from_pest(tmp_path / "case.pst", prior="covariance").prior.description

    # The density is that of the map from normal coordinates.
    u, prior = np.array([0.3, -1.2]), problem.prior
    value, slopes, density, back = jax.jit(
        lambda u: (
            x := prior.from_normal(u),
            jax.jacfwd(prior.from_normal)(u),
            prior.log_density(x),
            prior.to_normal(x),
        )
    )(u)
    np.testing.assert_allclose(density, stats.norm.logpdf(u).sum() - np.linalg.slogdet(slopes)[1], err_msg=str(value))
    np.testing.assert_allclose(back, u)


def test_few_realisations_of_many_parameters_leave_no_direction_certain_and_invent_no_correlation():
    random, lags = np.random.default_rng(0), np.abs(np.subtract.outer(*[np.arange(300)] * 2))
    truth = np.exp(-lags / 60)
    values = np.hstack([random.normal(size=(60, 300)) @ np.linalg.cholesky(truth).T, random.normal(size=(60, 200))])
    blocks, are_joined = fitted_blocks(values, ["field"] * 300 + ["wells"] * 200)
    assert not are_joined and blocks[0].vectors.shape == (300, 60)
    fitted = np.asarray(Correlations(blocks).times(np.eye(500), 1))
    np.testing.assert_allclose(np.diag(fitted), 1)
    assert np.linalg.eigvalsh(fitted).min() > 0.02 and np.abs(fitted[300:] - np.eye(500)[300:]).max() < 0.03
    assert np.linalg.norm(fitted[:300, :300] - truth) < 0.35 * np.linalg.norm(truth)
    assert fitted_blocks(values[:, :300], ["east", "west"] * 150)[1]


@pytest.mark.parametrize("form", ["to_csv", "to_coo", "to_binary", "to_dense", "by columns", "semicolons"])
def test_ensembles_that_pyemu_wrote(tmp_path, form):
    pyemu, values = pytest.importorskip("pyemu"), realisations(20)
    matrix = pyemu.Matrix(values, list(map(str, range(20))), ["rch", "hk"])
    path = tmp_path / {"to_coo": "a.jcb", "to_binary": "a.jco", "to_dense": "a.bin"}.get(form, "a.csv")
    if path.suffix == ".csv":
        (matrix.T if form == "by columns" else matrix).to_dataframe().to_csv(path, sep=",;"[form == "semicolons"])
    else:
        getattr(matrix, form)(str(path))
    found, notes = read_realisations(path, read_parameters(Sections(echo_case(tmp_path))))
    np.testing.assert_allclose(found, values[:, ::-1], rtol=1e-14)
    assert not notes


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a.csv": as_csv(realisations(9), "rch,kh")}, "a.csv has no values of hk"),
        ({"a.csv": as_csv(realisations(3))}, "3 realisations, too few"),
        ({"a.csv": as_csv(realisations(9)) + "9,1,\n"}, "hk is nan in realisation 9"),
        ({"a.csv": as_csv(realisations(9)) + "9,1,-0.3\n"}, "and not their logs"),
        ({"a.csv": as_csv(realisations(9)) + "9,1,5,3\n"}, "line 11 has 4 cells"),
        ({"a.csv": as_csv(realisations(9) * [0, 1])}, "same value of rch"),
        ({"a.jcb": as_csv(realisations(9))}, "a.jcb is not a binary PEST matrix"),
    ],
)
def test_bad_ensembles(tmp_path, files, message):
    with pytest.raises(ValueError, match=message):
        with_files(tmp_path, "ies_par_en", files)


def test_the_model_takes_the_priors_vector_whole_unless_an_entry_was_changed(tmp_path):
    prior = kzs.from_pest(echo_case(tmp_path)).prior

    def through_a_dict(vector, factor=None):
        entries = list(prior.as_dict(vector).values())
        found = vectors.joined([entries[0], entries[1] if factor is None else factor * entries[1]])
        assert (found is vector) == (factor is None)
        return found

    jax.eval_shape(through_a_dict, np.ones(2))
    np.testing.assert_array_equal(jax.jit(through_a_dict)(np.ones(2), 3), [1, 3])


def test_prior_can_be_part_of_a_larger_tree_and_takes_starting_points(tmp_path):
    pest = kzs.from_pest(echo_case(tmp_path), prior="uniform")
    prior = {"sd": kzs.Normal(0, 1), "model": pest.prior}
    problem = kzs.Problem(lambda p: pest.forward(p["model"]), prior, pest.data, pest.noise)
    assert parameter_names(problem) == ("sd", "model.rch", "model.hk")
    assert with_functions(problem, [1, 2, 3]) == {"model": {"hk": 1, "rch": 2}, "sd": 3}
    start = {"sd": 0.5, "model": {"rch": np.array([1.0, 3.0, 5.0]), "hk": 10.0}}
    assert point_count(problem, start) == 3
    quartile = stats.norm.ppf(0.75)
    expected = [[0, -quartile, 0.5], [0, 0, 0.5], [0, quartile, 0.5]]
    np.testing.assert_allclose(to_positions(problem, start, 3), expected, atol=1e-12)
    with pytest.raises(ValueError, match=r"a value for each of \('rch', 'hk'\)"):
        to_positions(pest, {"rch": 1.0}, 3)


def test_a_thousand_parameters_are_traced_and_compiled_as_one_vector(tmp_path):
    def with_more(count):
        rows = "".join(f"p{index} log factor 1 0.1 10 all 1 0 1\n" for index in range(count))
        changes = ("ss fixed", rows + "ss fixed"), with_options("check_tplins(false)")
        return Posterior(kzs.from_pest(echo_case(tmp_path, *changes)))

    few, many = (len(with_more(count).own_units().jaxpr.eqns) for count in (10, 1000))
    assert many == few

    def quantiles_compiled(count):
        program = jax.jit(lambda own_units, u: own_units(u)).lower(with_more(count).own_units(), np.zeros(count + 2))
        return program.compile().as_text().count(" log(")

    assert 0 < quantiles_compiled(20) < 2 * quantiles_compiled(1)
