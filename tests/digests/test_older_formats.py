"""The digests that older releases wrote into their stores."""

import sys

import pytest

from mcs_sweep.store.migrations.digests import digest_of_format_2, digest_of_format_3
from tests.digests.test_user_code import load  # noqa: F401
from tests.release.own_solver import Alternating


# The expected values were printed by the release 93d0679.
def test_format_2(load):  # noqa: F811
    assert digest_of_format_2(Alternating) == "60212374b8"
    assert digest_of_format_2(load()) == "56ebfcadca"


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="these digests are of Python 3.11's bytecode")
def test_format_3(load):  # noqa: F811
    assert digest_of_format_3(Alternating) == "42909436ec-py3.11"
    assert digest_of_format_3(load()) == "8e7cab526f-py3.11"
    assert digest_of_format_3(sys.modules["mine"].helper) == "02b28e9960-py3.11"
