from tests.sweep.fixtures import quick_stores  # noqa: F401
