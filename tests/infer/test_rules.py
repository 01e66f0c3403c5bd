"""The choice of the next trial, from prices and measurements alone."""

from kzs_jax._methods.pooled import Assessment
from kzs_jax._methods.protocol import Price
from kzs_jax._policy import rules
from kzs_jax._policy.state import Trials

CHAINS, DRAWS, STEP = 8, 200, 60


def choice(rival, draws):
    """Method 0 is in its second trial, which has done no better than its first."""
    trials = Trials.none(2, 0, given=False).noting(counts=[2, 0], drawn=DRAWS * CHAINS * STEP, previous=1)
    prices = {0: Price(2 * DRAWS, 2 * DRAWS, step=STEP), 1: rival}
    return rules.Choice(rules.measured(trials, draws, DRAWS, CHAINS), prices, CHAINS)


def test_draws_on_their_way_are_not_thrown_away_for_a_cheap_long_shot():
    cheap, slow, stuck = Price(60, 80), Assessment(70, 70 / 400), Assessment(8, 8 / 400)
    assert choice(cheap, slow).after(slow, is_pooled=False) is None
    assert choice(cheap, stuck).after(stuck, is_pooled=False)[0] == 1


def test_only_a_failing_trial_is_dropped_for_a_dearer_method():
    dear, mixing, stuck = Price(16, 24, step=350), Assessment(30, 30 / 400), Assessment(8, 8 / 400)
    assert choice(dear, mixing).instead(mixing) is None
    assert choice(dear, stuck).instead(stuck) == 1
