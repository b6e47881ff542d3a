from tests.sweep.fixtures import quick_stores, store, toy  # noqa: F401
