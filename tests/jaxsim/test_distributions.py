import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsim import Constant, Empirical, Exponential, Gamma, InputError, Lognormal, Uniform, Weibull

EDGE = 2.0**-24
UNIFORMS = np.r_[EDGE, 2**-16, np.linspace(0.001, 0.999, 999), 1 - 2**-16, 1 - EDGE].astype("f4")

CONTINUOUS = [
    (Exponential(rate=0.4), stats.expon(scale=2.5)),
    (Exponential(mean=7), stats.expon(scale=7)),
    (Gamma(shape=8, rate=0.08), stats.gamma(8, scale=12.5)),
    (Gamma(shape=2.6, scale=3), stats.gamma(2.6, scale=3)),
    (Gamma(shape=0.3, mean=6), stats.gamma(0.3, scale=20)),
    (Gamma(shape=0.05, mean=1), stats.gamma(0.05, scale=20)),
    (Gamma(shape=5000, mean=5), stats.gamma(5000, scale=0.001)),
    (Weibull(shape=2.5, scale=1000), stats.weibull_min(2.5, scale=1000)),
    (Weibull(shape=0.6, scale=3), stats.weibull_min(0.6, scale=3)),
    (Lognormal(mean=4, sd=3), stats.lognorm(np.log(25 / 16) ** 0.5, scale=3.2)),
    (Uniform(low=5, high=20), stats.uniform(5, 15)),
]


@pytest.mark.parametrize(("ours", "scipys"), CONTINUOUS)
def test_mean_cdf_and_sampler_match_scipy(ours, scipys):
    quantiles = scipys.ppf(UNIFORMS.astype(float))
    assert ours.mean == pytest.approx(scipys.mean())
    np.testing.assert_allclose(ours.cdf(quantiles), UNIFORMS, rtol=1e-7)
    assert ours.cdf(-1.0) == 0
    drawn = ours.sampler()(jnp.asarray(UNIFORMS))
    np.testing.assert_allclose(drawn, quantiles, rtol=3e-5, atol=1e-6 * ours.mean)


def test_discrete_distributions():
    uneven = Empirical(values=[9, 2, 4, 5], weights=[1, 5, 0, 2])
    drawn = uneven.sampler()((jnp.arange(800.0) + 0.5) / 800)
    assert np.bincount(np.asarray(drawn, int))[[2, 4, 5, 9]].tolist() == [500, 0, 200, 100]
    assert uneven.mean == pytest.approx(29 / 8)
    np.testing.assert_allclose(uneven.cdf([1, 2, 5.5, 9]), [0, 5 / 8, 7 / 8, 1])
    assert Empirical(values=[3]).sampler()(jnp.array(0.9)) == 3
    assert Constant(value=1.5).sampler()(jnp.array(0.2)) == Constant(value=1.5).mean == 1.5
    assert Constant(value=1.5).cdf([1.4, 1.5]).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("kind", "keys", "message"),
    [
        (Exponential, {"rate": 1, "mean": 1}, "exactly one of rate, mean; got both"),
        (Exponential, {}, "got none"),
        (Exponential, {"rate": -2}, "rate: must be greater than 0, not -2"),
        (Exponential, {"rate": float("nan")}, "rate: must be a finite number"),
        (Exponential, {"rate": "2"}, "without quotes"),
        (Exponential, {"rate": True}, "must be a number"),
        (Gamma, {"shape": 2, "scael": 1}, "did you mean 'scale'"),
        (Uniform, {"low": 3, "high": 3}, "constant"),
        (Empirical, {"values": [1, 2], "weights": [1]}, "one weight a value"),
        (Empirical, {"values": [1, 2], "weights": [0, 0]}, "all 0"),
    ],
)
def test_bad_keys_are_refused(kind, keys, message):
    with pytest.raises(InputError, match=message):
        kind(**keys)
