"""Where batches run: on `threads`, or on a `distributed` cluster. `backend` opens the one that the user chose."""

THREAD_NAME = "mcs-sweep worker"
