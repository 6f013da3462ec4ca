import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxcal as jc
from jaxcal.numerics import logarithms
from jaxcal.numerics.counts import BinomialLaw, PoissonLaw
from jaxcal.numerics.streams import Stream

DRAWS = 200_000
MEANS = [1e-3, 0.3, 3, 9.99, 10, 17, 300, 1e4, 1e6, 1e8, 1e9, 1e10]


def goodness_of_fit(draws, law):
    """Pearson's test on bins of about equal mass, with finer ones in the tails."""
    levels = [1e-4, 1e-3, *np.linspace(0.01, 0.99, 40), 1 - 1e-3, 1 - 1e-4]
    edges = np.unique(law.ppf(levels))
    edges = edges[law.sf(edges) > 2e-5]
    seen = np.bincount(np.searchsorted(edges, draws), minlength=len(edges) + 1)
    return stats.chisquare(seen, len(draws) * np.diff([0, *law.cdf(edges), 1])).pvalue


@pytest.mark.parametrize(("seed", "mean"), list(enumerate(MEANS)))
def test_draws_follow_scipys_distributions(seed, mean):
    first, second, third = jax.random.split(jax.random.key(seed), 3)
    assert goodness_of_fit(jc.random.poisson(first, mean, DRAWS), stats.poisson(mean)) > 1e-4
    for key, trials in ((second, int(1.3 * mean) + 1), (third, int(min(1e3 * mean, 3e10)) + 1)):
        draws = jc.random.binomial(key, trials, mean / trials, DRAWS)
        assert goodness_of_fit(draws, stats.binom(trials, mean / trials)) > 1e-4


def test_side_by_side_as_on_an_accelerator():
    means = np.tile([2.0, 40.0], 20_000)

    @jax.vmap
    def both(stream, mean):
        stream, count = PoissonLaw.of(mean).draw(stream)
        return count, BinomialLaw.of(50 + 0 * mean, mean / 50).draw(stream)[1]

    counts, successes = jax.jit(both)(
        jax.vmap(Stream.of)(jax.random.split(jax.random.key(0), len(means))), means
    )
    for k, mean in enumerate(means[:2]):
        assert goodness_of_fit(counts[k::2], stats.poisson(mean)) > 1e-4
        assert goodness_of_fit(successes[k::2], stats.binom(50, mean / 50)) > 1e-4


def test_the_generator_gives_its_published_sequence():
    stream, words = Stream(*np.uint32([[1], [2], [3], [4]])), []
    for _ in range(4):
        stream, word = stream.bits()
        words.append(word.item())
    assert words == [641, 1573767, 3222811527, 3517856514]


@given(st.integers(0, 10**10), st.floats(0, 1), st.integers(0, 2**31))
def test_successes_are_whole_and_within_the_trials(trials, probability, seed):
    draws = np.asarray(jc.random.binomial(jax.random.key(seed), trials, probability, DRAWS))
    assert np.all((draws >= 0) & (draws <= trials) & (draws % 1 == 0))


def test_impossible_arguments_give_nan_and_vmap_changes_nothing():
    keys, rates = jax.random.split(jax.random.key(0)), np.array([-1, np.nan, np.inf, 0, 50])
    each = jax.vmap(jc.random.poisson, (0, None))(keys, rates)
    np.testing.assert_array_equal(each[1], jc.random.poisson(keys[1], rates))
    np.testing.assert_array_equal(each[0, :4], [np.nan, np.nan, np.nan, 0])
    draws = jc.random.binomial(keys[0], [2.5, -1, 50, 50, 50, 0], [0.5, 0.5, 1.1, 1, 0, 0.5])
    np.testing.assert_array_equal(draws, [np.nan, np.nan, np.nan, 50, 0, 0])
    with pytest.raises(TypeError, match="one JAX key"):
        jc.random.poisson(0, 1.0)


@pytest.mark.parametrize("sampler", ["poisson", "binomial"])
def test_a_key_gives_the_same_counts_alone_and_among_many(sampler):
    """Many are drawn in step, and a few one by one."""
    means, keys = np.array([0.0, 0.3, 7, 12, 900]), jax.random.split(jax.random.key(0), 60)
    law = (means,) if sampler == "poisson" else (2000, means / 1000)

    def draw(key):
        return getattr(jc.random, sampler)(key, *law)

    together = jax.vmap(jax.vmap(draw))(keys.reshape(6, 10)).reshape(60, 5)
    np.testing.assert_array_equal(together, [draw(key) for key in keys])


def test_the_streams_of_neighbouring_keys_and_elements_are_independent():
    counts = jax.vmap(lambda seed: jc.random.poisson(jax.random.key(seed), 4.0, 500))(
        np.arange(500)
    )
    counts = np.minimum(counts, 8).astype(int)
    for first, second in (
        (counts[:-1], counts[1:]),
        (counts[:, :-1], counts[:, 1:]),
        (counts[:250, 250:], counts[250:, :250].T),
    ):
        table = stats.contingency.crosstab(first.ravel(), second.ravel()).count
        assert stats.chi2_contingency(table).pvalue > 1e-3


def test_the_samplers_logarithms():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 999), 1 + np.linspace(-0.5, 0.5, 999)])
    np.testing.assert_allclose(logarithms.log(jnp.array(x)), np.log(x), rtol=1e-14)
    small = np.concatenate([np.geomspace(1e-30, 9, 99), -np.geomspace(1e-30, 0.999, 99)])
    np.testing.assert_allclose(logarithms.log1p(jnp.array(small)), np.log1p(small), rtol=1e-14)
