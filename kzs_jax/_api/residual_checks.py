"""`kzs.residual_checks`: what the figure of the residuals finds, as text."""

from .._problem.problem import Problem
from .._results.fits import fits_of
from .._results.noise_advice import advice_on
from .._results.summary import Summary, as_summary
from .result import Result, record_of


def residual_checks(problem: Problem, result: Result) -> Summary:
    """A line for each variable: the faults of its residuals, and the noise model to try next.

    `plots.residuals` draws them. Both cost 200 model runs.

    Example:
        ```python
        data = np.random.default_rng(0).standard_t(2, size=300)
        problem = kzs.Problem(lambda x: jnp.full(300, x), kzs.Normal(0, 1), data, kzs.GaussianNoise(3.0))
        assert "StudentTNoise" in kzs.residual_checks(problem, kzs.infer(problem, key=0, progress=False))
        ```
    """
    return as_summary([str(advice_on(fit)) for fit in fits_of(problem, record_of(result))], [], [])
