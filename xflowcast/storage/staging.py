"""Replace a forecast store without a rename, which object stores lack.

The new store is made whole in a folder inside the old one. The old one is then marked as being
replaced, emptied, and filled with a copy. From that mark on, any rerun can finish the job.
"""

from __future__ import annotations

from dataclasses import replace

from xflowcast.errors import InputError
from xflowcast.storage.completion import RECORDS, Record
from xflowcast.storage.locations import Location, is_clutter

STAGING = ".xflowcast-new"
_CONSOLIDATED = (".zmetadata", "zarr.json")


def begin_replacing(store: Location, staged: Record) -> None:
    staged.check_claim(store / STAGING)
    replace(staged, laid_out=False, finished=False, replacing=True).write(store)


def finish_replacing(store: Location) -> bool:
    """Do whatever is left of a replacement, and say whether there was one."""
    record, staging = Record.read(store), store / STAGING
    if record is None or not record.replacing:
        return False
    if not record.finished:
        staged = Record.read(staging)
        if staged is None or not staged.finished or staged.claim != record.claim:
            raise InputError(
                f"{store} was being replaced, but the new store in {STAGING} has gone. Delete "
                "what is left, and write it again."
            )
        with record.guarding(store):
            clear(store)
            keys = [key for key in staging.contents() if key not in RECORDS.values()]
            # Plain xarray reads the consolidated metadata, so that goes first and returns last.
            store.copy_from(STAGING, [key for key in keys if key not in _CONSOLIDATED])
            store.copy_from(STAGING, [key for key in keys if key in _CONSOLIDATED])
        staged.check_claim(staging)
        record = replace(staged, replacing=True)
        record.save(store)
    # What has holes must not pass for finished.
    store.delete(*(f"{STAGING}/{key}" for key in RECORDS.values()))
    store.delete(*(f"{STAGING}/{key}" for key in staging.contents()))
    replace(record, replacing=False).save(store)
    return True


def clear(store: Location) -> None:
    """Delete all but the record and the staging folder."""
    keys = [key for key in store.contents() if key not in RECORDS.values()]
    keys = [key for key in keys if not key.startswith(f"{STAGING}/") and not is_clutter(key)]
    store.delete(*(key for key in keys if key in _CONSOLIDATED))
    store.delete(*(key for key in keys if key not in _CONSOLIDATED))
