"""Finding workers that reach the scheduler, but that it cannot reach. It fetches results by calling them."""

import asyncio
from collections.abc import Collection

from distributed import Client

ROUND_SECONDS = 8.0
_STEPS_IN_ROUND = 40
# With thousands of calls at once, the last would be late only because the scheduler is busy with the others.
_CALLS_AT_ONCE = 32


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
    free_lines = asyncio.Semaphore(_CALLS_AT_ONCE)

    async def call(address: str) -> bool:
        async with free_lines:
            return await _answers(client, address)

    answers = await asyncio.gather(*map(call, called))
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
    broadcast = client.scheduler.broadcast(msg={"op": "identity"}, workers=[address], on_error="ignore")
    call = asyncio.ensure_future(broadcast)
    try:
        for _ in range(_STEPS_IN_ROUND):
            await asyncio.wait([call], timeout=ROUND_SECONDS / _STEPS_IN_ROUND)
            if call.done():
                break
            # A scheduler that is slow to answer, as while thousands of workers join, makes the round longer.
            await client.scheduler.echo()
        else:
            return False
        if call.result():
            return True
    finally:
        call.cancel()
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
