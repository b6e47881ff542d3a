"""Refusing a spec whose points cannot run, before anything is written. A large grid is checked at a sample."""

from typing import Any

from mcs_sweep.configuration.settings import solver_settings
from mcs_sweep.configuration.solver import choose_solver
from mcs_sweep.errors import InputError
from mcs_sweep.model.parameters import build_model
from mcs_sweep.spec.grid import describe_point
from mcs_sweep.spec.spec import Spec
from mcs_sweep.sweep.batches import Work
from mcs_sweep.sweep.user_code import UserCode
from mcs_sweep.trials.choices import solver_of


def checked_work(spec: Spec) -> dict[str, Work]:
    """Return the work of each part of a spec, theory first. Raises InputError for a point that cannot run."""
    code = UserCode.load(spec.code_names())
    parts = {part: Work(spec, part, code) for part in spec.parts}
    for work in parts.values():
        for row in work.sampled_rows():
            try:
                work.kind.check(work.row(row))
            except InputError as error:
                raise _refusal_at(work, row, str(error)) from None
    if spec.runs_solver:
        _refuse_ignored_settings(parts["amp"])
    return parts


def _refuse_ignored_settings(work: Work) -> None:
    """Refuse a value of a setting that has no effect at any point. One that only some points use applies to those."""
    refusals: dict[tuple[str, Any], InputError] = {}
    used = set()
    for row in work.sampled_rows():
        point = work.spec.point("amp", work.grid.coordinates(work.row_dims, row))
        given = solver_settings(point | {"solver": choose_solver(point)})

        ignored = set()
        for setting in solver_of(given).ignored_settings(build_model(point), given):
            key_and_value = setting.key, setting.item or getattr(given, setting.key)
            ignored.add(key_and_value)
            refusals.setdefault(key_and_value, _refusal_at(work, row, setting.refusal))

        for key, value in given:
            items = value if isinstance(value, tuple) else [value]
            used |= {(key, item) for item in items} - ignored

    never_used = [refusal for key_and_value, refusal in refusals.items() if key_and_value not in used]
    if never_used:
        raise never_used[0]


def _refusal_at(work: Work, row: int, message: str) -> InputError:
    """Put the coordinates of a row before a message."""
    coordinates = work.grid.coordinates(work.row_dims, row)
    return InputError(f"At {describe_point(coordinates)}: {message}" if coordinates else message)
