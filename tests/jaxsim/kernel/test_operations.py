"""Each operation has XLA's meaning, at its edge cases too, in float32 and in float64."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

from jaxsim.kernel import Unsupported, Varies
from tests.kernels import BOTH, BY_LANE, LANES, TURNS, compiled, needs_the_kernel, on_both

pytestmark = needs_the_kernel

FLOATS = [0.0, -0.0, 1, -1, 0.5, -2.5, 2, 3, -3, 1e-30, 7e9, -7e9, 3e38, np.inf, -np.inf, np.nan]


@pytest.fixture(params=[np.float32, np.float64])
def real(request):
    with jax.enable_x64(request.param is np.float64):
        yield request.param


def in_lanes(values):
    """Deal values out as [entries, lanes]."""
    return np.resize(values, (-(-len(values) // LANES), LANES))


def all_pairs(values, dtype):
    return [in_lanes(x) for x in np.array(list(itertools.product(values, values)), dtype).T]


def assert_same(function, arguments, varies=None, rtol=0.0):
    varies = varies or [BY_LANE] * len(arguments)
    for place, (ours, theirs) in enumerate(zip(*on_both(function, arguments, varies), strict=True)):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), place
        if ours.dtype.kind == "f":
            np.testing.assert_allclose(ours, theirs, rtol, rtol * 1e-30, err_msg=f"result {place}")
        else:
            np.testing.assert_array_equal(ours, theirs, err_msg=f"result {place}")


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int16", "int32", "uint32", "int64", "uint64"])
def test_integers_are_exact_at_their_limits(dtype):
    limits = np.iinfo(dtype)
    values = [0, 1, 2, 7, 31, 32, 64, 100, limits.max, limits.max - 1, limits.min]
    values += [-1, -7] * (limits.min < 0)

    def function(x, y):
        binary = [lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min, lax.lt, lax.ge]
        binary += [lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic]
        binary += [jnp.floor_divide, jnp.mod]
        unary = [lax.population_count, lax.clz, jnp.abs, jnp.sign, jnp.invert, lambda x: x**3]
        unary += [lambda x, t=t: x.astype(t) for t in (bool, np.int8, np.uint32, np.float32)]
        return [f(x, y) for f in binary] + [f(x) for f in unary] + [x // 7, x % 7]

    with jax.enable_x64(limits.bits == 64):
        assert_same(function, all_pairs(values, dtype))


def test_floats_keep_zeros_infinities_and_nan(real):
    def function(x, y):
        binary = [lax.add, lax.mul, lax.div, lax.rem, lax.max, lax.min, lax.pow, lax.atan2]
        binary += [lax.lt, lax.le, lax.eq, lax.ne, jnp.copysign, jnp.logaddexp]
        unary = [lax.log, lax.log1p, lax.exp, lax.expm1, lax.tanh, lax.logistic, lax.erf_inv]
        unary += [lax.sqrt, lax.rsqrt, lax.floor, lax.ceil, lax.round, jnp.round, lax.sign]
        unary += [lax.is_finite, jnp.signbit, lax.erf, lax.sin, lambda x: x**-2]
        unary += [lambda x, t=t: x.astype(t) for t in (bool, np.int8, np.int32, np.uint32)]
        return [f(x, y) for f in binary] + [f(x) for f in unary] + [lax.clamp(-y, x, y)]

    assert_same(function, all_pairs(FLOATS, real), rtol=30 * np.finfo(real).eps)


@pytest.mark.parametrize(
    ("function", "exact", "low", "high"),
    [
        (lax.log, np.log, 1e-30, 1e30),
        (lax.log, np.log, 0.5, 2),
        (lax.log1p, np.log1p, 1e-12, 10),
        (lax.exp, np.exp, -1e-3, -87),
        (lax.exp, np.exp, 1e-3, 88.7),
        (lax.expm1, np.expm1, -1e-12, -20),
        (lax.tanh, np.tanh, 1e-12, 20),
        (lax.erf_inv, special.erfinv, 1e-9, 0.9),
        (lax.erf_inv, special.erfinv, -0.9, -0.9999999),
        (lambda x: x**1.75, lambda x: x**1.75, 1e-9, 1e9),
    ],
)
def test_a_function_is_within_a_few_units_in_the_last_place(real, function, exact, low, high):
    x = in_lanes(np.geomspace(low, high, 4000).astype(real))
    ours = compiled(function, [x], [BY_LANE])([x], (1, 1), 1)[0][0, 0, 0]
    units = 64 if function is lax.erf_inv and real is np.float64 else 4
    np.testing.assert_allclose(ours, exact(x.astype(float)), units * np.finfo(real).eps)


def test_the_greater_and_the_smaller_of_two_zeros_have_their_signs():
    def function(x, y):
        return 1 / lax.max(x, y), 1 / lax.min(x, y), 1 / jnp.maximum(x, 0), 1 / jnp.clip(x, 0, 1)

    assert_same(function, all_pairs([0.0, -0.0, 2.0], np.float32))


def test_a_long_chain_of_rearrangements_compiles():
    def shifted(x):
        for _ in range(280):
            x = jnp.pad(x[1:], (0, 1))
        return lax.select_n(x[0] > 0, x)

    x = in_lanes(np.arange(300 * LANES, dtype=np.int32))
    [ours] = compiled(shifted, [x], [BY_LANE])([x], (1, 1), 1)
    np.testing.assert_array_equal(ours[0, 0, 0], np.pad(x[280:], ((0, 280), (0, 0))))


def test_a_whole_power_is_exact():
    powers = in_lanes(np.arange(16, dtype=np.float32))
    ours, _ = on_both(lambda y: (2.0**y, 3.0**y), [powers], [BY_LANE])
    np.testing.assert_array_equal([x[0] for x in ours], [2.0**powers, 3.0 ** powers.astype(float)])


@pytest.mark.parametrize("shape", [(4, 3), (9, 7)])
def test_arrays_are_rearranged_and_reduced_alike(real, shape):
    def function(x, places):
        y = x.at[0, 1].set(jnp.nan)
        return [
            *(
                jnp.pad(x, ((1, 2), (0, 1)), constant_values=3),
                lax.pad(x, 1.0, [(-1, 2, 1), (0, 0, 2)]),
            ),
            *(
                jnp.tile(x, (2, 1)),
                jnp.concatenate([x, x.T.reshape(shape)], 1),
                jnp.stack([x, x], 1),
            ),
            *(x[1::2, ::-1], *jnp.split(x, [1]), *x[:2], jnp.repeat(x[0], 2), x.T @ x, x @ x[0]),
            *(
                x.sum(0),
                x.max(1),
                (x > 0).all(0),
                (x > 0).any(),
                x[:2].prod(0),
                x.argmin(0),
                y.argmax(),
            ),
            *(
                jnp.cumsum(x, 1),
                lax.cummax(y, 0, reverse=True),
                jnp.sort(y[0]),
                jnp.argsort(x[:, 1]),
            ),
            *(x[places], jnp.take(x, places, 1), jnp.take_along_axis(x, places[None, :1], 1)),
            *(
                x.at[places].add(1),
                x.at[:, places].min(0),
                x.at[places, places].mul(2, mode="clip"),
            ),
            *(
                jnp.searchsorted(jnp.sort(x[0]), x[1]),
                jnp.arange(50.0)[places],
                jnp.arange(200)[places],
            ),
            jnp.einsum("ij,ij->i", x, x),
        ]

    rng = np.random.default_rng(0)
    x = rng.integers(-9, 9, (TURNS, *shape, LANES)).astype(real)
    assert_same(function, [x, rng.integers(-12, 60, (5, LANES), np.int32) // 4], [BOTH, BY_LANE])


@pytest.mark.parametrize("partitionable", [True, False])
def test_jax_random_draws_the_same_numbers(real, partitionable):
    def function(seed):
        first, second, third = jax.random.split(jax.random.fold_in(jax.random.key(seed), 7), 3)
        return [
            *(jax.random.bits(first, (40,)), jax.random.randint(second, (3,), 0, 10)),
            *(
                jax.random.uniform(third),
                jax.random.normal(first, (2,)),
                jax.random.gamma(first, 2.5),
            ),
            *(jax.random.poisson(second, 3.0), jax.random.exponential(third)),
            jax.random.key_data(jnp.take(jax.random.split(first, 3), jnp.array([2, 5]))),
            *(jax.random.categorical(first, jnp.arange(4.0)), jax.random.permutation(third, 5)),
        ]

    with jax.threefry_partitionable(partitionable):
        assert_same(function, [np.arange(LANES, dtype=np.uint32)], rtol=300 * np.finfo(real).eps)


@pytest.mark.parametrize("dtype", [np.int8, np.int32, np.uint32, np.int64, np.uint64])
def test_no_index_leaves_its_array(dtype):
    """An index that was not clamped would end the process, or change the neighbouring array."""

    def function(x, place):
        promised = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        before, after = x + 1, x + 2
        written = lax.dynamic_update_slice(x + 3, jnp.zeros(4, x.dtype), [place])
        return (
            before,
            written,
            (x + 4).at[place].set(0, **promised),
            after,
            x.at[place].get(**promised),
        )

    limits = np.iinfo(dtype)
    places = np.resize(np.array([limits.min, limits.max, 99, 100, 101, 0], dtype), LANES)
    x = np.arange(100, dtype=np.int32)
    with jax.enable_x64(limits.bits == 64):
        (before, written, scattered, after, read), _ = on_both(
            function, [x, places], [Varies.NEVER, BY_LANE]
        )
    assert (before == x[:, None] + 1).all()
    assert (after == x[:, None] + 2).all()
    assert ((written == 0).sum(1) == 4).all()
    assert ((scattered == 0).sum(1) <= 1).all()
    assert np.isin(read, x).all()


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lax.digamma, "lacks the operation digamma"),
        (lambda x: x.astype(jnp.float16) + 1, "type float16"),
        (lambda x: lax.bitcast_convert_type(x, jnp.uint8), "types of different sizes"),
        (lambda x: jax.debug.print("{}", x), "side effects"),
        (lambda x: jnp.sort(x + jnp.arange(99.0)), "sort on over 32"),
        (lambda x: jnp.cumsum(x + jnp.arange(1e8)), "too large"),
        (lambda x: jax.random.uniform(jax.random.key(0, impl="rbg")), "only generator"),
    ],
)
def test_what_it_lacks_is_named(function, reason):
    with jax.numpy_rank_promotion("allow"), pytest.raises(Unsupported, match=reason):
        compiled(function, [np.ones(LANES, np.float32)], [BY_LANE])


def test_an_argument_that_does_not_fit_is_refused():
    x = np.ones((40, LANES), np.float32)
    double = compiled(lambda x: 2 * x, [x], [BY_LANE | Varies.NEVER])
    with pytest.raises(ValueError, match="broadcast"):
        double([x[:39]], (1, 1), 1)
    with pytest.raises(ValueError, match="at least one"):
        double([x], (1, 1), 0)
