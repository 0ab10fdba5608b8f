"""The finished batches of a simulation, kept in a folder so that an interrupted run can go on."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from bigdemog.arrays import Array
from bigdemog.errors import InputError
from bigdemog.files.atomic import replacing


class Checkpoints:
    def __init__(self, folder: Path) -> None:
        self.folder, self._record = folder, folder / "settings.json"

    def settings(self) -> dict[str, Any] | None:
        """What the stored batches were run with; None if there are none."""
        try:
            return dict(json.loads(self._record.read_text(encoding="utf-8")))
        except FileNotFoundError:
            return None
        except (OSError, ValueError, TypeError):
            raise InputError(f"{self._record} is damaged. Delete {self.folder} to start again.") from None

    def begin(self, settings: Mapping[str, Any]) -> None:
        if (stored := self.settings()) is not None:
            if changed := [name for name in settings if stored.get(name) != settings[name]]:
                raise InputError(
                    f"{self.folder} holds part of a run with another {changed[0]}. Repeat that run's command to "
                    "finish it, or delete the folder, or choose another output."
                )
            return
        with suppress(OSError):
            self.folder.mkdir()
        with replacing(self._record) as scratch:
            scratch.write_text(json.dumps(settings, indent=2), encoding="utf-8")

    def _file(self, batch: int) -> Path:
        return self.folder / f"batch-{batch}.npz"

    def has(self, batch: int) -> bool:
        """Whether the batch is stored, and whole. A damaged one is run again."""
        with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(self._file(batch)) as archive:
            return archive.testzip() is None
        return False

    def save(self, batch: int, arrays: Mapping[str, Array]) -> None:
        with replacing(self._file(batch)) as scratch:
            np.savez(scratch, allow_pickle=False, **arrays)

    def load(self, batch: int) -> dict[str, Array]:
        with np.load(self._file(batch), allow_pickle=False) as stored:
            return dict(stored)

    def clear(self) -> None:
        for file in (*self.folder.glob("batch-*.npz"), *self.folder.glob(".batch-*.part.npz"), self._record):
            file.unlink(missing_ok=True)
        with suppress(OSError):
            self.folder.rmdir()
