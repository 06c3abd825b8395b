"""`ShardedScan` on virtual devices, and on two processes over loopback."""

import socket
from pathlib import Path

import numpy as np
import pytest
from children import run_together
from quick_compiler import optimising
from sharded_program import results_and_gradients

import srtm

PROGRAM = Path(__file__).with_name("sharded_program.py")


@pytest.fixture(scope="module")
def on_one_device():
    with optimising(False):
        return results_and_gradients(srtm.SequentialIMS())


def assert_agree(findings, on_one_device):
    for found, want in zip(findings["arrays"], on_one_device, strict=True):
        np.testing.assert_allclose(found, want, 1e-9, 1e-9, equal_nan=False, strict=True)


@pytest.mark.thorough
def test_four_devices_agree_with_one_and_exchange_no_more_for_a_longer_record(on_one_device):
    (findings,) = run_together(PROGRAM, [4])
    assert findings["devices"] == 4
    assert_agree(findings, on_one_device)
    assert findings["error"] < 1e-8
    (short, short_shard), (long, long_shard) = findings["traffic"]
    assert 0 < long == short
    assert (short_shard, long_shard) == (3 * 256 // 4, 3 * 4096 // 4)


@pytest.mark.thorough
def test_eight_devices_agree_with_one(on_one_device):
    (findings,) = run_together(PROGRAM, [8])
    assert findings["devices"] == 8
    assert_agree(findings, on_one_device)


@pytest.mark.thorough
def test_two_processes_agree_with_one_device(on_one_device):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    for findings in run_together(PROGRAM, [1, port, 2, 0], [1, port, 2, 1]):
        assert findings["devices"] == 2
        assert_agree(findings, on_one_device)
