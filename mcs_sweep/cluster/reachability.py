"""Finding workers that reach the scheduler, but that it cannot reach. It fetches results by calling them."""

import asyncio
from collections.abc import Collection

from distributed import Client

ROUND_SECONDS = 8.0


def unreachable_workers(client: Client, addresses: Collection[str] | None = None) -> set[str]:
    """Of these workers, or of all: those whose heartbeats arrive while they answer no call. Quick if all answer."""
    suspects = client.sync(_silent_but_alive, client, addresses)
    if not suspects:
        return set()
    # A second round, since a link that comes back in the middle of the first looks the same.
    return client.sync(_silent_but_alive, client, suspects)


async def _silent_but_alive(client: Client, addresses: Collection[str] | None) -> set[str]:
    """Call the workers once, and return those that did not answer, though they sent heartbeats meanwhile."""
    before = await _last_heartbeats(client)
    called = [address for address in before if addresses is None or address in addresses]
    answers = await asyncio.gather(*(_answers(client, address) for address in called))
    after = await _last_heartbeats(client)
    silent = set()
    for address, has_answered in zip(called, answers, strict=True):
        is_alive = after.get(address, 0) - before[address] > ROUND_SECONDS / 3
        if is_alive and not has_answered:
            silent.add(address)
    return silent


async def _last_heartbeats(client: Client) -> dict[str, float]:
    """When the scheduler last heard from each worker."""
    identity = await client.scheduler.identity()
    return {address: worker["last_seen"] for address, worker in identity["workers"].items()}


async def _answers(client: Client, address: str) -> bool:
    """Whether a worker answers the scheduler's call. A no takes a whole round, which leaves time for heartbeats."""
    call = client.scheduler.broadcast(msg={"op": "identity"}, workers=[address], on_error="ignore")
    try:
        if await asyncio.wait_for(call, ROUND_SECONDS):
            return True
    except TimeoutError:
        return False
    await asyncio.sleep(ROUND_SECONDS)
    return False


def describe_unreachable(addresses: Collection[str]) -> str:
    """The complaint about workers that the scheduler cannot call, with the fix."""
    others = f", nor to {len(addresses) - 1} more" if len(addresses) > 1 else ""
    return (
        f"The scheduler cannot connect to the worker at {min(addresses)}{others}, so it cannot fetch results. "
        'A firewall is the usual cause: set worker_ports = "FIRST:LAST" in the description to ports that it admits, or '
        "worker_interface to another network (--worker-ports and --worker-interface for standing.sh)."
    )
