"""A connection to a scheduler that is made again when it breaks."""

import logging
import threading
import time
from typing import Any

from distributed import Client

from mcs_sweep.cluster import clients, eligibility
from mcs_sweep.cluster.autoscaling import JobCluster
from mcs_sweep.errors import InputError, SweepStopped
from mcs_sweep.files.patience import patience_seconds
from mcs_sweep.terminal.messages import duration

logger = logging.getLogger(__name__)

REFUSED_SHARE = 0.1  # of the patience. A closed port is mostly a dead scheduler, and sometimes a tunnel that is down.


class Connection:
    """Holds the current client of a cluster that is ready for a sweep. It never closes the client that it was given."""

    def __init__(self, client: Client) -> None:
        eligibility.prepare_cluster(client)
        self.client = self._given = client
        self.address: str = client.scheduler.address
        self.autoscaler = client.cluster.autoscaler if isinstance(client.cluster, JobCluster) else None
        self.closed = threading.Event()
        self._patience = patience_seconds()

    def workers(self) -> dict[str, dict[str, Any]]:
        """Ask the scheduler for its record of each worker, by the worker's address."""
        return self.client.sync(self.client.scheduler.identity)["workers"]

    def renew(self) -> None:
        """Replace the client by a new one, trying every second. Raises SweepStopped if the scheduler stays away.

        Dask's own reconnection lasts only seconds, and keeps the client's id: a scheduler that notices the old
        connection's end later would then drop the new one's tasks, in silence.
        """
        began = port_open_at = time.monotonic()
        while not self.closed.is_set():
            try:
                self._connect()
                break
            except InputError:
                raise
            except Exception as error:
                logger.info("No connection to the scheduler yet: %s", error)
                now = time.monotonic()
                if not _is_port_closed(error):
                    port_open_at = now
                if now - began >= self._patience or now - port_open_at > REFUSED_SHARE * self._patience:
                    raise SweepStopped(
                        f"The scheduler is gone: {self.address} has not answered for {duration(now - began)}. "
                        "What is done is stored: run the same command again."
                    ) from error
                self.closed.wait(1)
        if self.closed.is_set():  # another thread has closed the connection meanwhile
            self._close_client()

    def _connect(self) -> None:
        """Try once to put a new client in the old one's place. The scheduler may be a new one too."""
        timeout = min(clients.CONNECT_SECONDS, max(REFUSED_SHARE * self._patience, 2))
        client = Client(self.address, security=self._given.security, timeout=timeout, set_as_default=False)
        self._close_client()
        self.client = client
        eligibility.prepare_cluster(client)

    def _close_client(self) -> None:
        if self.client is not self._given:
            clients.close_quietly(self.client)

    def close(self) -> None:
        self.closed.set()
        self._close_client()


def _is_port_closed(error: BaseException | None) -> bool:
    """Whether the other machine refused the connection. Dask wraps that error, and keeps its name in the text."""
    if error is None:
        return False
    return "ConnectionRefusedError" in repr(error) or _is_port_closed(error.__cause__)
