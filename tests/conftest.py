import gc

from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    # The tests of the manual and of the wheel take minutes. Begun last, they would leave the other workers idle.
    items.sort(key=lambda item: item.path.parent.name != "tests")


def pytest_collection_finish():
    # All that is loaded by now stays, so the garbage collector need not search it again and again.
    gc.freeze()
    # By now the tests have loaded every BLAS library; their threads would only fight the test workers.
    threadpool_limits(1)
