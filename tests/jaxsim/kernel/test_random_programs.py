"""The kernel and XLA agree exactly on random programs.

They have loops, branches, aliased arrays, indices out of range, zeros, infinities and NaN, and
their arguments differ by lane, by turn, by both or by neither.
"""

import numpy as np
import pytest

from tests.kernels import needs_the_kernel, on_both, random_arguments, random_function

pytestmark = needs_the_kernel


@pytest.mark.parametrize(
    "seed", [*range(24), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(24, 120))]
)
def test_a_random_program_gives_the_same_on_both(seed):
    lanes = (16, 32)[seed % 2]
    arguments, varies = random_arguments(np.random.default_rng(seed), lanes)
    for ours, theirs in zip(*on_both(random_function(seed), arguments, varies, lanes), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)
