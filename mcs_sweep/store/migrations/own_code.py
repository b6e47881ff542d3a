"""Recognising a user's code in a store that holds the digests of an earlier release."""

from dataclasses import replace

from mcs_sweep.configuration.classes import describe
from mcs_sweep.digests.user_code import digest
from mcs_sweep.errors import InputError
from mcs_sweep.store import versions
from mcs_sweep.store.manifest import Manifest
from mcs_sweep.store.migrations.digests import digest_of_format_2, digest_of_format_3
from mcs_sweep.trials.choices import class_for

_LENGTH_IN_FORMAT_2 = 10


def recognise_own_code(manifest: Manifest) -> Manifest:
    """Give today's digest and description to each class or metric that is loaded, and has not been edited.

    An earlier digest covers a class's defaults. So if it fits, the store's results were made with today's defaults.
    """
    for role, name in sorted(manifest.spec.code_names()):
        try:
            code = class_for(role, name, imports=False)
        except InputError:
            continue
        stored = manifest.versions.get(name, [])
        # Code without a stored digest has made no result, or comes from a release that took none.
        may_be_edited = any(each != _earlier_digest(code, like=each) for each in stored)
        if may_be_edited:
            continue
        if stored:
            manifest = replace(manifest, versions=_with_digest(manifest.versions, name, digest(code)))
        if name in manifest.spec.classes:
            classes = {**manifest.spec.classes, name: describe(code)}
            manifest = replace(manifest, spec=replace(manifest.spec, classes=classes))
    return manifest


def _earlier_digest(code: object, like: str) -> str | None:
    """Return the digest of some code in the earlier form that `like` has. None if that is of today's form."""
    if "-py" in like:
        return digest_of_format_3(code)
    return digest_of_format_2(code) if len(like) == _LENGTH_IN_FORMAT_2 else None


def _with_digest(listed: versions.Versions, name: str, new: str) -> versions.Versions:
    """Replace every digest of one class, also in the entries, which keep their positions."""
    entries = []
    for entry in listed.get(versions.ENTRIES, []):
        used = versions.read_entry(entry)
        entries.append(versions.write_entry(used | {name: new}) if name in used else entry)
    return listed | {name: [new], versions.ENTRIES: entries}
