"""`python ssh_server.py PORT`: run commands on loopback for the key that it writes to its working directory."""

import asyncio
import sys
from contextlib import suppress
from pathlib import Path

import asyncssh


async def run_command(session):
    pipes = {"stdin": asyncio.subprocess.PIPE, "stdout": asyncio.subprocess.PIPE}
    process = await asyncio.create_subprocess_shell(session.command, stderr=asyncio.subprocess.STDOUT, **pipes)
    process.stdin.write(await session.stdin.read())
    process.stdin.close()
    while block := await process.stdout.read(4096):
        with suppress(OSError):
            session.stdout.write(block)
    session.exit(await process.wait())


async def serve(port):
    host_key, client_key = (asyncssh.generate_private_key("ssh-ed25519") for _ in range(2))
    client_key.write_private_key("client_key")
    Path("client_key").chmod(0o600)
    Path("known_hosts").write_text(f"[127.0.0.1]:{port} {host_key.export_public_key().decode()}")
    server = await asyncssh.listen(
        "127.0.0.1",
        port,
        server_host_keys=[host_key],
        authorized_client_keys=asyncssh.import_authorized_keys(client_key.export_public_key().decode()),
        process_factory=run_command,
        encoding=None,
    )
    print("listening", flush=True)
    await server.wait_closed()


if __name__ == "__main__":
    asyncio.run(serve(int(sys.argv[1])))
