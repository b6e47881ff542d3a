from tests.sweep.fixtures import deed_clock, quick_stores, sandbox, small_chunks, store, toy, toy_clock  # noqa: F401
