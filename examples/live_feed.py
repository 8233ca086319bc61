"""A search service over a stream of documents that expire.

    python examples/live_feed.py serve --store news --workers 2
    tail -f headlines.txt | python examples/live_feed.py feed --store news --keep 3600
    curl 'http://127.0.0.1:8000/search?q=storm'

The workers and the feeder are separate processes on one folder, with nothing between them.
"""

import argparse
import os
import sys
import threading
import time
import uuid
from typing import Annotated, Any

import uvicorn
from fastapi import FastAPI, Query

import packaged_model
from lvqstore import Collection


def create_app() -> FastAPI:
    """Called once in each worker."""
    store, app = Collection(os.environ["LIVE_FEED_STORE"], read_only=True), FastAPI()

    @app.get("/search")
    def search(q: str, k: Annotated[int, Query(ge=1, le=100)] = 5) -> list[dict[str, Any]]:
        hits = store.search(packaged_model.embed([q])[0], k, text=q)
        return [{"text": hit.text, "score": hit.score, **hit.metadata} for hit in hits]

    @app.get("/stats")
    def stats() -> dict[str, Any]:
        return {"worker": os.getpid(), **store.stats()}

    return app


def feed(store: Collection, keep: float) -> None:
    """Store each line of standard input as it comes, and drop those older than `keep` seconds."""
    ended = threading.Event()

    def expire() -> None:
        while not ended.wait(min(1, keep)):
            store.delete(filter={"received": {"$lt": time.time() - keep}})

    expirer = threading.Thread(target=expire)
    expirer.start()
    try:
        for line in sys.stdin.buffer:
            if text := line.decode("utf-8-sig", errors="replace").strip():
                vectors = packaged_model.embed([text])
                store.upsert([uuid.uuid4()], vectors, [text], [{"received": time.time()}])
    finally:
        ended.set()
        expirer.join()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("role", choices=["serve", "feed"])
    parser.add_argument("--store", required=True, help="the store's folder")
    parser.add_argument("--keep", type=float, default=3600, help="seconds until a document expires")
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=8000)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    with Collection(options.store, embedding_model=packaged_model.NAME) as store:  # Creates it.
        if options.role == "feed":
            feed(store, options.keep)
            return
    os.environ["LIVE_FEED_STORE"] = options.store
    uvicorn.run(
        "live_feed:create_app",
        factory=True,
        host=options.host,
        port=options.port,
        workers=options.workers,
    )


if __name__ == "__main__":
    main()
