"""Holding an encoded census so that it can be read back a few areas at a time."""

import tempfile
from collections.abc import Iterator
from typing import IO

import numpy as np

from saekit.errors import SaekitError

BUCKETS = 256
MEMORY_BYTES = 256 * 2**20


class Store:
    """Columns of 4-byte words, filed by bucket: in memory at first, then in a temporary file.

    The file has no name where the system allows, and vanishes when closed or if Python stops.
    """

    def __init__(self) -> None:
        self._pieces: list[list[np.ndarray | tuple[int, tuple[int, ...]]]] = [
            [] for _ in range(BUCKETS)
        ]
        self._held = 0
        self._file: IO[bytes] | None = None

    def add(self, words: np.ndarray, group: np.ndarray) -> None:
        """File each column of ``words`` (a household) so that a group stays in one bucket."""
        bucket = (group % BUCKETS).astype(np.uint8)
        order = np.argsort(bucket, kind="stable")
        counts = np.bincount(bucket, minlength=BUCKETS)
        for pieces, end, count in zip(self._pieces, np.cumsum(counts), counts, strict=True):
            if count:
                pieces.append(self._keep(words.take(order[end - count : end], axis=1)))

    def _keep(self, piece: np.ndarray) -> np.ndarray | tuple[int, tuple[int, ...]]:
        self._held += piece.nbytes
        if self._held <= MEMORY_BYTES:
            return piece
        try:
            self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            offset = self._file.tell()
            unwritten = piece.data.cast("B")
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
        except OSError as error:
            raise SaekitError(
                f"The census could not be held in the temporary folder {tempfile.gettempdir()} "
                f"({error.strerror or error}). It needs 4 bytes for each household and covariate. "
                "Free some room, or set the environment variable TMPDIR to a larger disk."
            ) from error
        return offset, piece.shape

    def buckets(self, at_least: int = 1) -> Iterator[np.ndarray]:
        """The households of each bucket in turn, or of as many buckets as hold ``at_least``."""
        taken: list[np.ndarray] = []
        for pieces in self._pieces:
            taken += map(self._fetch, pieces)
            if sum(piece.shape[1] for piece in taken) >= at_least:
                together, taken = np.concatenate(taken, axis=1), []
                yield together
        if taken:
            yield np.concatenate(taken, axis=1)

    def _fetch(self, piece: np.ndarray | tuple[int, tuple[int, ...]]) -> np.ndarray:
        if isinstance(piece, np.ndarray):
            return piece
        assert self._file is not None
        offset, shape = piece
        self._file.seek(offset)
        return np.fromfile(self._file, np.float32, shape[0] * shape[1]).reshape(shape)

    def close(self) -> None:
        self._pieces.clear()
        if self._file is not None:
            self._file.close()
