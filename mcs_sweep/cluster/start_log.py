"""Evidence that a task was running when its worker died.

Dask counts a death against every task that waited on that worker, so another sweep's deadly point could get an innocent
one blamed. A suspect task has its worker to itself and tells the scheduler each time that it starts. It goes by a
random token, which stays the same when the task is sent again.
"""

from distributed import Client, get_worker
from distributed.utils import sync

TOPIC = "mcs-sweep suspects"
DEADLY_STARTS = 2


def note_start(token: str) -> None:
    """On a worker, record that a suspect starts. Unlike `Worker.log_event`, it waits until the scheduler knows."""
    worker = get_worker()
    sync(worker.loop, worker.scheduler.log_event, topic=TOPIC, msg=token)


async def is_proven_deadly(client: Client, token: str) -> bool:
    """Whether a task that has never finished has started often enough to be blamed."""
    try:
        notes = await client.scheduler.events(topic=TOPIC)
    except OSError:  # the scheduler is gone, and the sweep is about to notice
        return False
    started = [noted_token for _, noted_token in notes]
    return started.count(token) >= DEADLY_STARTS
