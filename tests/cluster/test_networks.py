"""Between two hosts: the quick forms of benchmarks/sites.py, and the parts of Python and Dask that they rest on."""

import socket
import ssl
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Security

from benchmarks import sites
from mcs_sweep.cluster.descriptions import read_description
from mcs_sweep.cluster.tls import load_security
from mcs_sweep.errors import InputError
from tests.cluster.hosts import Host
from tests.cluster.sandbox import need
from tests.cluster.services import make_tls, slurm_obstacle, start_standing
from tests.cluster.sweeps import describe

pytestmark = pytest.mark.slow


def test_a_run_and_a_standing_worker_both_come_back_after_their_connections_break(sandbox, hosts):
    sites.standing_cut(sites.Site(sandbox, hosts), accident=lambda: hosts.reset(7))


def test_a_firewall_before_the_workers_is_named_and_worker_ports_get_through_it(sandbox, hosts):
    need(not slurm_obstacle(), slurm_obstacle())
    sites.firewall(sites.Site(sandbox, hosts), check_only=True)


def test_a_run_keeps_its_results_and_waits_while_s3_refuses_connections(sandbox, hosts):
    sandbox.environment["AWS_MAX_ATTEMPTS"] = "1"  # or botocore's own retries would hide a short outage
    sites.s3_away(sites.Site(sandbox, hosts), "reject with tcp reset", seconds=0)


def test_the_script_says_that_a_name_stands_for_loopback(sandbox, hosts):
    names = sandbox.write("hosts", "127.0.0.1 localhost\n127.0.1.1 head\n")
    own_names = ("unshare", "--mount", "sh", "-c", 'mount --bind "$0" /etc/hosts && exec "$@"', names)
    head = Host("127.0.1.1", (*hosts.head.prefix, *own_names))
    cluster, address = start_standing(sandbox, "--listen", "head", "--no-tls", "--workers", 0, host=head)
    assert address.startswith("tcp://127.0.1.1:")
    assert "head stands for a loopback address" in cluster.output


def test_a_description_says_so_too(sandbox, monkeypatch):
    monkeypatch.setattr(socket, "gethostbyname", {"head": "127.0.1.1", "localhost": "127.0.0.1"}.get)
    assert (
        "head stands for 127.0.1.1" in read_description(describe(sandbox, "ssh", {"listen": "head"})).loopback_warning
    )
    assert not read_description(describe(sandbox, "ssh", {"listen": "localhost"})).loopback_warning


def test_a_dask_that_would_not_demand_certificates_is_refused(sandbox, monkeypatch):
    keys = make_tls(sandbox, "keys")
    monkeypatch.setattr(Security, "get_listen_args", lambda self, role: {"require_encryption": True})
    with pytest.raises(InputError, match="would not demand certificates"):
        load_security(keys)


def test_only_a_python_with_the_fault_gets_its_sockets_wrapped(sandbox):
    load_security(make_tls(sandbox, "keys"))
    assert hasattr(ssl.SSLSocket.read, "__wrapped__") == (sys.version_info >= (3, 12))


def test_one_broken_tls_connection_leaves_the_others_of_its_thread_alone(sandbox):
    security = load_security(make_tls(sandbox, "keys"))

    def connect():
        near, far = socket.socketpair()
        with ThreadPoolExecutor() as pool:
            server = pool.submit(
                security.get_listen_args("scheduler")["ssl_context"].wrap_socket, far, server_side=True
            )
            return security.get_connection_args("client")["ssl_context"].wrap_socket(near), server.result()

    (broken, its_peer), (healthy, peer) = connect(), connect()
    its_peer.close()
    with broken, healthy, peer:
        healthy.setblocking(False)
        with pytest.raises(ssl.SSLWantReadError):
            healthy.recv(1)  # the first read ends the handshake, which would clear a stale error by itself
        with pytest.raises(OSError):
            broken.send(b"1")
        with pytest.raises(ssl.SSLWantReadError):
            healthy.recv(1)
