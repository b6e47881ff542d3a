"""Everything public has a docstring, which lists its arguments in NumPy's style."""

import inspect
import re

import pytest
import xarray as xr

import mcs_sweep
from tests.release.surface import public_members

PUBLIC = {name: getattr(mcs_sweep, name) for name in mcs_sweep.__all__}
PUBLIC["Observation"] = type(mcs_sweep.instance(alpha=1.0, size=4).observation)
PUBLIC |= {
    f"{owner}.{name}": member
    for owner, kind in (PUBLIC | {"mcs": xr.Dataset.mcs}).items()
    if inspect.isclass(kind)
    for name, member in public_members(kind).items()
    if inspect.isfunction(member)
}


def documented(docstring):
    """The names that have a description under Parameters or, as a result's fields do, under Attributes."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}$", inspect.cleandoc(docstring), flags=re.MULTILINE)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    text = sections.get("Parameters", "") + sections.get("Attributes", "")
    return set(re.findall(r"\w+", " ".join(re.findall(r"^([\w*][\w*, ]*)(?::.*)?\n +\S", text, re.MULTILINE))))


@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_is_documented_and_no_other(name):
    value = PUBLIC[name]
    assert value.__doc__
    assert not value.__doc__.startswith(f"{name}(")  # what a dataclass makes up
    is_exception = inspect.isclass(value) and issubclass(value, Exception)
    arguments = set() if is_exception else set(inspect.signature(value).parameters) - {"self"}
    assert arguments <= documented(value.__doc__)
    # A class may also list its properties, and `**parameters` the keywords that it takes.
    if inspect.isfunction(value) and not inspect.getfullargspec(value).varkw:
        assert documented(value.__doc__) == arguments


def test_a_name_counts_only_with_a_description_in_the_right_section():
    text = "Of `a`.\n\nParameters\n----------\nb, c : int\n    Two.\nd\n**e\n    More.\n\nReturns\n-------\nf\n    One."
    assert documented(text) == {"b", "c", "e"}
