"""OUTPUT/ID, replaced so that a manifest never stands beside partial or mixed files."""

import contextlib
import json
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from privopt.errors import InputError, RetryableError
from privopt.tables import storage as paths
from privopt.tables.storage import Storage

FORMAT = 1
MANIFEST = "manifest.json"

_PENDING = "_manifest.pending"


class OutputFolder:
    def __init__(self, storage: Storage, output: str, release: str) -> None:
        self._storage, self._output = storage, output
        self.path = paths.join(output, release)
        self.label = paths.redacted(self.path)
        # No release id starts with a dot, so these names cannot collide with one.
        self._work = paths.join(output, f".staging-{release}")

    def holds_anything(self) -> bool:
        storage, path = self._storage, self.path
        try:
            return storage.exists(path) and (
                not storage.is_folder(path) or bool(storage.names(path))
            )
        except OSError as error:
            raise self._unwritable(error) from None

    def manifest(self) -> dict[str, Any] | None:
        """None if nothing whole is published. Refuses a newer format."""
        path = paths.join(self.path, MANIFEST)
        if not self._storage.exists(path):
            return None
        try:
            manifest = dict(json.loads(self._storage.read(path)))
        except (ValueError, TypeError):
            return None
        if manifest.get("format") != FORMAT:
            raise InputError(
                f"{self.label} has format {manifest.get('format')}, and this privopt writes format "
                f"{FORMAT}. Upgrade privopt, or choose another `output`."
            )
        return manifest

    @contextlib.contextmanager
    def probe(self) -> Iterator[Path | None]:
        """Shows that the output is writable. Yields the test file's path, if that is local."""
        folder = self._output
        name = f".probe-{uuid.uuid4().hex}"
        marker = paths.join(folder, name)
        try:
            # A refused job leaves no empty folders behind.
            while paths.local_path(folder) and not self._storage.exists(folder):
                folder = paths.parent(folder)
            marker = paths.join(folder, name)
            self._storage.write(marker, b"privopt")
        except OSError as error:
            with contextlib.suppress(OSError):
                self._storage.delete(marker)
            raise self._unwritable(error) from None
        try:
            yield paths.local_path(marker)
        finally:
            self._storage.delete(marker)

    @contextlib.contextmanager
    def staging(self) -> Iterator[str]:
        """An empty folder to write to. Requires the release's lock, so any other one is stale."""
        try:
            self._storage.delete(self._work)
            # A new name each time, in case a dead driver's tasks are still writing.
            folder = paths.join(self._work, uuid.uuid4().hex)
            self._storage.make_folder(folder)
            yield folder
        except OSError as error:
            raise self._write_failed(error) from None
        finally:
            with contextlib.suppress(OSError):
                self._storage.delete(self._work)

    def swap_in(
        self, staged: str, manifest: dict[str, Any], check_lock: Callable[[], None]
    ) -> None:
        """Everything that needs space is written before the earlier output is touched."""
        storage, text = self._storage, json.dumps(manifest, indent=2, allow_nan=False)
        storage.write(paths.join(staged, _PENDING), f"{text}\n".encode())
        check_lock()
        if storage.exists(self.path):
            storage.delete(paths.join(self.path, MANIFEST))
            storage.rename(self.path, f"{staged}-replaced")
        storage.rename(staged, self.path)
        storage.rename(paths.join(self.path, _PENDING), paths.join(self.path, MANIFEST))

    def _write_failed(self, cause: OSError) -> RetryableError:
        return RetryableError(
            f"{self.label}: could not be written ({cause}).\nThe release is safe in the ledger. "
            "Free some space or mend the storage, then run again with the same id at no charge."
        )

    def _unwritable(self, error: OSError) -> InputError:
        return InputError(
            f"output: cannot write to {paths.redacted(self._output)} ({error}).\n"
            "Choose another `output`, or mend its permissions. Nothing was spent."
        )
