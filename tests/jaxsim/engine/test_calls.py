"""The index arithmetic of a batch, without any simulation."""

import numpy as np
import pytest

from jaxsim.engine.evaluator import Batch
from jaxsim.engine.xla.calls import Calls
from jaxsim.engine.xla.layout import Layout


@pytest.mark.parametrize("seed", range(40))
def test_every_replication_of_every_candidate_runs_once_and_returns_to_its_place(seed):
    rng = np.random.default_rng(seed)
    batch = Batch(*rng.integers(1, [4, 30, 20]).tolist())
    devices, *sizes = rng.integers(1, [4, 4, 6, 9]).tolist()
    calls = Calls(batch, Layout((None,) * devices, *sizes))
    by_row = np.full((calls.rows, calls.layout.candidates_per_row, 3), -1)
    for call in calls:
        assert (by_row[call.row[call.real]] == -1).all()
        lanes = call.group[..., None], calls.chunks[call.chunk], call.replication[..., None]
        by_row[call.row[call.real]] = np.stack(np.broadcast_arrays(*lanes), -1)[call.real]
        by_device = call.real.reshape(devices, -1, calls.layout.rows_per_tile).any(-1)
        assert by_device[:, call.tiles_used - 1].any()
        assert not by_device[:, call.tiles_used :].any()
    np.testing.assert_array_equal(calls.arrange(by_row), np.moveaxis(np.indices(batch), 0, -1))
