"""Sharded solves against the one-device result."""

import ipaddress
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from jadmm import solve
from tests.marks import full
from tests.sharded_program import data, lasso, pursuit, thinned


def launch(*argument_lists):
    """Runs one process for each list of arguments, and returns what they print."""
    env = {key: value for key, value in os.environ.items() if "proxy" not in key.lower()}
    env.pop("JAX_COMPILATION_CACHE_DIR", None)
    options = {"cwd": Path(__file__).parents[2], "env": env | {"JAX_PLATFORMS": "cpu"}}
    command = [sys.executable, "-W", "error", "-m", "tests.sharded_program"]
    processes = [
        subprocess.Popen([*command, *arguments], stdout=subprocess.PIPE, text=True, **options)
        for arguments in argument_lists
    ]
    try:
        outputs = [process.communicate(timeout=600)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert not any(process.returncode for process in processes)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


def assert_matches_one_device(report):
    np.testing.assert_allclose(report["blocks"], np.array(solve(pursuit()).x), atol=1e-4)
    np.testing.assert_allclose(report["rows"], solve(lasso(*data()[2:])).x, atol=1e-6)
    np.testing.assert_allclose(report["sparse"], solve(lasso(thinned(), data()[3])).x, atol=1e-6)
    np.testing.assert_allclose(report["consensus"], report["rows"], atol=1e-5)


@full
def test_four_devices():
    (report,) = launch([])
    assert_matches_one_device(report)
    np.testing.assert_allclose(report["pmap"][0], report["rows"], atol=1e-6)
    assert not np.any(report["pmap"][3])
    # Nothing passes that is larger than the constraint's or the design's Gram matrix.
    assert 12 * 12 >= max(size for _, size in report["blocks traffic"]) >= 12
    assert 100 > max(size for _, size in report["rows traffic"]) >= 6
    assert 100 > max(size for _, size in report["sparse traffic"]) >= 6
    assert 100 > max(size for _, size in report["consensus traffic"]) >= 6
    for name, x in report["explicit"].items():
        np.testing.assert_allclose(x, report["rows"], atol=1e-5, err_msg=name)


@full
def test_two_processes():
    # Gloo listens on the address of the host's name, and JAX has no option to change that.
    hosts = Path("/etc/hosts").read_text().splitlines() if Path("/etc/hosts").exists() else []
    entries = [line.partition("#")[0].split() for line in hosts]
    addresses = [entry[0] for entry in entries if socket.gethostname() in entry[1:]]
    if not addresses or not all(ipaddress.ip_address(a).is_loopback for a in addresses):
        pytest.skip("the host's name is not a loopback address")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    first, second = launch([port, "0"], [port, "1"])
    assert first == second
    assert_matches_one_device(first)
