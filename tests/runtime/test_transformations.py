"""Calls under `shard_map`, explicit axes, `checkify` and `jax.export`, and with no internals."""

import numpy as np
import pytest
import transformations
import without_internals
from children import run_together

# A case takes seconds to compile, so the calls take turns with the transformations.
OTHER_CALLS = {
    "slope": "in_shard_map on_a_split_batch",
    "falling_back": "in_shard_map on_a_split_batch",
    "forecast": "in_shard_map on_split_time",
    "windows": "under_set_mesh checkified",
    "sample": "under_set_mesh exported",
    "simulate": "in_shard_map on_a_split_batch under_set_mesh",
    "sharded": "on_split_time",
}


def assert_right(cases):
    (errors,) = run_together(transformations.__file__, cases)
    limits = [1e-7 if case.endswith("slope") else 1e-9 for case in cases]  # By differences.
    assert [
        c for c, error, limit in zip(cases, errors, limits, strict=True) if not error < limit
    ] == []


def test_each_transformation_gives_the_plain_answer():
    ways = "in_shard_map", "on_a_split_batch", "exported", "checkified"
    assert_right([*(f"{way}:likelihood" for way in ways), "under_set_mesh:sharded"])


@pytest.mark.thorough
@pytest.mark.parametrize("call", OTHER_CALLS)
def test_so_do_the_other_calls(call):
    assert_right([f"{way}:{call}" for way in OTHER_CALLS[call].split()])


def test_srtm_needs_no_internal_of_jax():
    (without,), usual = run_together(without_internals.__file__, []), without_internals.answers()
    assert (usual["has_primitives"], without["has_primitives"]) == (True, False)
    np.testing.assert_allclose(without["values"], usual["values"][2:] * 2, rtol=1e-12)
