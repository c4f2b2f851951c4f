import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsim.core.summation import Total


@pytest.mark.parametrize("shape", [(), (64,)])
@pytest.mark.parametrize(("move", "change"), [(Total.plus, 30_000), (Total.minus, -30_000)])
def test_a_compiled_total_does_not_stall_where_a_plain_one_does(shape, move, change):
    """The start and the amount are constants, which gives XLA its best chance to simplify."""

    @jax.jit(static_argnums=0)
    def run(compensated):
        start = Total.of(jnp.full(shape, 1e8, jnp.float32), compensated)
        return jax.lax.fori_loop(0, 100_000, lambda _, total: move(total, 0.3), start)

    value, error = (np.asarray(part, float) for part in run(True))
    np.testing.assert_allclose(value + error - 1e8, change, rtol=1e-5)
    np.testing.assert_array_equal(run(False).value, 1e8)


def test_a_restart_forgets_the_error():
    total = Total.of(jnp.full(2, 1e8, jnp.float32)).plus(3.0)
    value, error = total.restarted(jnp.array([True, False]), 5.0)
    assert (value.tolist(), error.tolist()) == ([5, 1e8], [0, 3])
