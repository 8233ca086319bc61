"""A small application for test_servers.py. Each request writes a record, and must then find it."""

import os
import zlib

import numpy as np

from lvqstore import Collection

store = Collection(os.environ["STORE"], sync=False)
store.search(np.ones(16))  # So that the upkeep thread is running before any fork.


def app(environment, start_response):
    name = environment["PATH_INFO"].strip("/")
    vector = np.random.default_rng(zlib.crc32(name.encode())).normal(size=16)
    store.upsert([name], [vector], [name], [{"name": name}])
    searches = ({"vector": vector}, {"text": name}, {"vector": -vector, "filter": {"name": name}})
    answer = " ".join(store.search(k=1, **search)[0].id for search in searches)
    start_response("200 OK", [])
    return [answer.encode()]
