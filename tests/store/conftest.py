from tests.sweep.fixtures import quick_stores, sandbox, small_chunks, store, toy  # noqa: F401
