"""Progress in a real Jupyter kernel that cannot import ipywidgets."""

import re

import pytest
from jupyter_client.manager import KernelManager

CELL = """
import sys
sys.modules["ipywidgets"] = None
import mcs_sweep
from mcs_sweep.sweep import progress
progress._REFRESH_SECONDS = 0
ds = mcs_sweep.run({"grid": {"rho": [0.3, 0.5], "alpha": [0.5, 1]}, "se": {}}, workers=1)
"""


@pytest.mark.slow
def test_one_bar_is_updated_in_place_and_cleared(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    kernel = KernelManager(ip="127.0.0.1", connection_file=str(tmp_path / "kernel.json"))
    kernel.start_kernel()
    client, messages = kernel.client(), []
    try:
        client.start_channels()
        client.wait_for_ready(120)
        reply = client.execute_interactive(CELL, output_hook=messages.append, timeout=300)
    finally:
        client.stop_channels()
        kernel.shutdown_kernel(now=True)
    assert reply["content"]["status"] == "ok", reply["content"]
    first, *updates = (message for message in messages if message["msg_type"] not in ("status", "execute_input"))
    assert first["msg_type"] == "display_data"
    assert {update["msg_type"] for update in updates} == {"update_display_data"}
    *_, last, cleared = (update["content"]["data"]["text/html"] for update in updates)
    assert re.match(r'<progress value="1\.000"></progress> theory 4/4', last)
    assert cleared == ""
