"""An application's whole job, against numpy: `main_job.py write|read FOLDER`.

One system may write the folder, and another read it.
"""

import sys
import warnings

import numpy as np
from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.indexing import index

import lvqstore
from langchain_lvq import LVQRecordManager, LVQVectorStore
from lvqstore._cli import main as command
from lvqstore._collection import handle_of

COUNT = 9_000  # Enough for a graph, and for a snapshot that is mapped.
RANDOM = np.random.RandomState(0)
VECTORS = RANDOM.normal(size=(COUNT, 16)) @ RANDOM.normal(size=(16, 256))
VECTORS /= np.linalg.norm(VECTORS, axis=1, keepdims=True)


class ByNumber(Embeddings):
    def embed_documents(self, texts):
        return list(map(self.embed_query, texts))

    def embed_query(self, text):
        return VECTORS[int(text.split()[0])].tolist()


def synchronise(store, rows):
    documents = [Document(f"{row} Häuser 東京", metadata={"row": row}) for row in rows]
    manager = LVQRecordManager(store.collection)
    done = index(documents, manager, store, batch_size=1000, cleanup="full", key_encoder="sha256")
    return done["num_added"], done["num_deleted"]


def rows_of(documents):
    return [document.metadata["row"] for document in documents]


def check_searches(store, least):
    found = 0
    for row in range(0, COUNT, 90):
        truth = least + np.argsort(-VECTORS[least:] @ VECTORS[row])[:10]
        found += len(set(truth) & set(rows_of(store.similarity_search(str(row), 10))))
    assert found >= 950, found
    few = store.similarity_search("0", 10, filter={"row": {"$lt": least + 3}})
    assert sorted(rows_of(few)) == [least, least + 1, least + 2]
    assert rows_of(store.collection.search(text="hauser 4321", k=1)) == [4321]


def main(action, folder):
    assert "site-packages" in lvqstore.__file__
    warnings.simplefilter("error", RuntimeWarning)  # The index must not be rebuilt.
    store = LVQVectorStore(ByNumber(), path=folder)
    if action == "write":
        assert synchronise(store, range(COUNT)) == (COUNT, 0)
    else:
        check_searches(store, 0)
        assert handle_of(store.collection).store.view.mapped_file
        assert synchronise(store, range(100, COUNT)) == (0, 100)
        store.collection.consolidate()
    check_searches(store, 0 if action == "write" else 100)
    print(f"{action} on {sys.platform} with {store.collection.stats()['simd']}")
    store.collection.close()
    return command(["check", folder])


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
