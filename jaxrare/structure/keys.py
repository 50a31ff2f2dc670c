"""States as keys: packed without loss, or hashed, and numbered as they are met."""

from __future__ import annotations

import functools

import numpy as np

from jaxrare.model.chain import Chain


@functools.cache
def salts(count: int) -> np.ndarray:
    """Fixed odd multipliers, one a variable, whose linear form is a state's 64-bit key."""
    return np.random.default_rng(0).integers(0, 2**64, count, dtype=np.uint64) | np.uint64(1)


def keys_of(states: np.ndarray) -> np.ndarray:
    """The key of each state of an array of shape (variables, ...)."""
    return np.einsum("v,v...->...", salts(len(states)), states.astype(np.int64).view(np.uint64))


class Packing:
    """Stores a state in as few 64-bit words as its ranges allow, as one sortable key."""

    def __init__(self, chain: Chain) -> None:
        self.low = chain.low.astype(np.int64)[:, None]
        bits = [int(span).bit_length() for span in chain.high - self.low[:, 0]]
        word, shift, words, used = [], [], 0, 0
        for width in bits:
            if used + width > 63:
                words, used = words + 1, 0
            word.append(words)
            shift.append(used)
            used += width
        self.words = words + 1
        self.word = np.array(word, np.intp)
        self.shift = np.array(shift, np.int64)[:, None]
        self.mask = (1 << np.array(bits, np.int64)[:, None]) - 1
        self.first = np.searchsorted(self.word, np.arange(self.words + 1))
        self.dtype = np.dtype(np.int64 if self.words == 1 else f"S{8 * self.words}")

    def pack(self, states: np.ndarray) -> np.ndarray:
        placed = states - self.low
        placed <<= self.shift
        keys = np.empty((states.shape[1], self.words), np.int64)
        for word in range(self.words):
            keys[:, word] = placed[self.first[word] : self.first[word + 1]].sum(axis=0)
        return keys.view(self.dtype)[:, 0]

    def unpack(self, keys: np.ndarray) -> np.ndarray:
        words = np.ascontiguousarray(keys).view(np.int64).reshape(len(keys), self.words).T
        return ((words[self.word] >> self.shift & self.mask) + self.low).astype(np.int32)


class Numbering:
    """Numbers keys in the order in which they are first seen."""

    def __init__(self, dtype: np.dtype) -> None:
        self.count = 0
        self._keys = np.empty(64, dtype)
        # A long sorted run and a short one, so that adding a few keys does not copy them all.
        self._runs = [(np.empty(0, dtype), np.empty(0, np.int32))] * 2

    @property
    def keys(self) -> np.ndarray:
        return self._keys[: self.count]

    def find(self, keys: np.ndarray) -> np.ndarray:
        """The number of each key, or -1."""
        numbers = np.full(keys.shape, -1, np.int32)
        for known, theirs in self._runs:
            if len(known):
                at = np.minimum(known.searchsorted(keys), len(known) - 1)
                numbers = np.where(known[at] == keys, theirs[at], numbers)
        return numbers

    def number(self, keys: np.ndarray) -> np.ndarray:
        distinct, inverse = np.unique(keys, return_inverse=True)
        numbers = self.find(distinct)
        fresh = (numbers < 0).nonzero()[0]
        if len(fresh):
            first, self.count = self.count, self.count + len(fresh)
            if self.count > len(self._keys):
                self._keys = np.resize(self._keys, self.count * 3 // 2)
            numbers[fresh] = np.arange(first, self.count)
            self._keys[first : self.count] = distinct[fresh]
            long, short = self._runs[0], _merge(self._runs[1], (distinct[fresh], numbers[fresh]))
            if len(short[0]) ** 2 > 2 * self.count * max(len(fresh), 16):
                long, short = _merge(long, short), (short[0][:0], short[1][:0])
            self._runs = [long, short]
        return numbers[inverse]


def _merge(*runs: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    keys, numbers = (np.concatenate(part) for part in zip(*runs, strict=True))
    order = keys.argsort(kind="stable")  # linear on sorted runs
    return keys[order], numbers[order]
