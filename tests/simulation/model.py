"""What the store should hold, as plain dicts; and the records that the simulator writes."""

import re
from typing import NamedTuple

import numpy as np

TOPICS = ("owl", "pump", "river", "stone", "tax", "violin", "wheat")
TAGS = 5
SPACE = "parents"  # Of the side store.
_DIGITS, _LETTERS = "0123456789", "bcdfgkmpvw"
_SPELL, _READ = str.maketrans(_DIGITS, _LETTERS), str.maketrans(_LETTERS, _DIGITS)
_MARK = re.compile(rf"qzx([{_LETTERS}]+)xzq".encode())


class State(NamedTuple):
    """Never changed in place: a write makes a new one."""

    records: dict  # By id, the serial number that its vector, text and metadata are made from.
    entries: dict  # Likewise, by key in a side store.
    settings: dict
    labels: dict  # By a record's serial number, that of the label which an update has given it.

    def serials(self):
        labels = (self.labels[s] for s in self.records.values() if s in self.labels)
        return {*self.records.values(), *self.entries.values(), *labels}

    def label_of(self, serial):
        return mark_of(self.labels[serial]) if serial in self.labels else None

    def metadata_of(self, serial):
        label = self.label_of(serial)
        return metadata_of(serial) | ({"label": label} if label else {})


class Catalogue:
    """Gives each serial number a vector. Later ones may drift, as a changing corpus does."""

    def __init__(self, dim, drifts):
        self._random, self._drifts = np.random.default_rng(dim), drifts
        self._mixing = self._random.normal(size=(10, dim)) / np.sqrt(10 * dim)
        self._offset = self._random.normal(size=dim) / np.sqrt(dim)
        self.vectors = np.zeros((0, dim), np.float32)
        self._count = 0

    def new_serials(self, count):
        first, self._count = self._count, self._count + count
        while len(self.vectors) < self._count:
            block = self._random.normal(size=(1_000, 10)) @ self._mixing
            block += self._random.normal(size=block.shape) / np.sqrt(400 * block.shape[1])
            block += self._offset * self._drifts * 2 * (len(self.vectors) // 1_000 % 2)
            self.vectors = np.vstack([self.vectors, block.astype(np.float16)], dtype=np.float32)
        return range(first, self._count)

    def scores(self, serials, query, metric):
        vectors = self.vectors[serials].astype(float)
        if metric == "l2":
            return -np.linalg.norm(vectors - query, axis=1)
        lengths = np.linalg.norm(vectors, axis=1) * np.linalg.norm(query)
        return vectors @ query / (lengths if metric == "cosine" else 1)


def mark_of(serial):
    """One word that no stemmer changes. It is in a record's text and metadata, or in an entry."""
    return f"qzx{str(serial).translate(_SPELL)}xzq"


def serials_marked_in(data):
    return {int(letters.decode().translate(_READ)) for letters in set(_MARK.findall(data))}


def text_of(serial):
    """Only the German rules make "haus" of "Häuser"."""
    return f"{mark_of(serial)} {TOPICS[serial % len(TOPICS)]} {'Baum' if serial % 3 else 'Häuser'}"


def metadata_of(serial):
    title = "Heft" if serial % 4 else "Titel"
    return {"tag": serial % TAGS, "serial": serial, "mark": mark_of(serial), "title": title}


def holds_word(serial, word, settings):
    if word == "titel":
        return "title" in settings["keyword_fields"] and serial % 4 == 0
    if word == "haus":
        return settings["language"] == "german" and serial % 3 == 0
    return word in text_of(serial).split()
