"""Firefox without a screen or a network, driven on loopback by Mozilla's own client."""

import json
import os
import shutil
import subprocess
from contextlib import contextmanager

from tests.cluster.sandbox import need

PREFERENCES = {
    "marionette.port": 0,  # any free one, which it then writes into the profile
    "network.dns.disabled": True,
    "network.proxy.type": 0,
    "network.trr.mode": 5,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "dom.push.connection.enabled": False,
    "datareporting.policy.dataSubmissionEnabled": False,
    "app.normandy.enabled": False,
    "browser.newtabpage.enabled": False,
    "browser.startup.page": 0,
    # Fewer processes start sooner.
    "dom.ipc.processPrelaunch.enabled": False,
    "fission.autostart": False,
    "extensions.webextensions.remote": False,
    "browser.tabs.remote.separatePrivilegedContentProcess": False,
    "network.process.enabled": False,
    "browser.download.folderList": 2,  # the folder that browser.download.dir names
    "browser.download.alwaysOpenPanel": False,
}


def wait_for(condition):
    """The condition's value, once it is true."""
    from marionette_driver import Wait

    return Wait(None, timeout=180).until(lambda _: condition())


@contextmanager
def firefox_in(folder):
    """Yields the client of a Firefox that keeps its profile in this folder, and saves files there."""
    program = shutil.which("firefox-esr") or shutil.which("firefox")
    need(program, "Firefox is not installed")
    from marionette_driver.marionette import Marionette

    profile = folder / "profile"
    profile.mkdir()
    preferences = PREFERENCES | {"browser.download.dir": str(folder)}
    lines = [f"user_pref({json.dumps(name)}, {json.dumps(value)});" for name, value in preferences.items()]
    (profile / "user.js").write_text("\n".join(lines))

    command = [program, "--headless", "--marionette", "--no-remote", "--profile", profile]
    with subprocess.Popen(command, env=os.environ | {"HOME": str(folder)}) as process:
        try:
            port_file = profile / "MarionetteActivePort"
            port = wait_for(lambda: port_file.exists() and port_file.read_text())
            client = Marionette("127.0.0.1", int(port))
            client.start_session()
            yield client
            client.delete_session()
        finally:
            process.terminate()
