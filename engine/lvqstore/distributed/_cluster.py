"""Finds or creates a sharded store on a Ray cluster, and calls its actors."""

import atexit
import os
import threading
import time
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import GetTimeoutError, RayActorError, RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from lvqstore._errors import (
    InvalidArgumentError,
    LVQStoreError,
    ShardUnavailableError,
    StorageError,
)
from lvqstore.distributed import _layout
from lvqstore.distributed._fencing import Refusal, Ticket
from lvqstore.distributed._layout import Layout
from lvqstore.distributed._shard import Shard

NAMESPACE = "lvqstore"
NODE_LABEL = "lvqstore/node"
_WRITES = ("upsert", "update", "delete", "delete_moved", "clear", "reconfigure")
_CALLS_AT_ONCE = 16
_PATIENCE = 1.0  # Seconds before a silent shard is pinged.
_LEAST_SILENCE = 15.0  # A busy node is not a dead one, however short the timeout.

_run: Any = ray.remote(num_cpus=0)(lambda function, *arguments: function(*arguments))
_ShardActor: Any = ray.remote(concurrency_groups={"health": 1})(Shard)  # type: ignore[call-overload]


def connect() -> None:
    """Use the cluster that the process is connected to, or else start a local one."""
    if not ray.is_initialized():
        os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
        ray.init(include_dashboard=False)


def _owns_cluster() -> bool:
    """Whether this process started the cluster, which then ends with it. No public call tells."""
    node = getattr(ray._private.worker, "_global_node", None)
    return ray.is_initialized() and bool(getattr(node, "head", False))


_opened: dict[str, "Shards"] = {}  # One client of each store on this process's own cluster.


@atexit.register
def _stop_opened() -> None:
    """Ray is about to kill their actors. Stopping them first lets them link and save."""
    for shards in _opened.values() if _owns_cluster() else ():
        shards.stop()


def _nodes() -> list[tuple[str, str, bool]]:
    """Give each live node's name, id, and whether it has CPUs. Ids change on a restart."""
    return sorted(
        (
            node.get("Labels", {}).get(NODE_LABEL) or node["NodeManagerHostname"],
            node["NodeID"],
            node["Resources"].get("CPU", 0) > 0,
        )
        for node in ray.nodes()  # type: ignore[no-untyped-call]
        if node["Alive"]
    )


def _on(node_id: str) -> NodeAffinitySchedulingStrategy:
    return NodeAffinitySchedulingStrategy(node_id, soft=False)


def _start(node_id: str, function: Callable[..., Any], *arguments: Any) -> Any:
    return _run.options(scheduling_strategy=_on(node_id)).remote(function, *arguments)


def _result(pending: Any, timeout: float | None = None) -> Any:
    """Give a remote call's value, or raise what it raised."""
    try:
        return ray.get(pending, timeout=timeout)
    except RayTaskError as error:
        raise error.cause from error


@dataclass
class _Request:
    shard: int
    call: tuple[Any, ...]
    ticket: Ticket | None  # Only writes have one.
    sent: Any = None  # Its pending answer.


class Shards:
    """Actors are named and detached, so that clients share them and none takes them along."""

    def __init__(
        self,
        path: Path,
        count: int | None,
        stored_options: dict[str, Any],
        handle_options: dict[str, Any],
        timeout: float,
    ) -> None:
        self._path, self._options, self._timeout = path, handle_options, timeout
        found = [layout for layout, _ in self._survey().values() if layout is not None]
        if len({layout.uid for layout in found}) > 1:
            raise StorageError(f"the nodes hold different sharded stores at {path}")
        if not found and count is None:
            raise StorageError(f"there is no sharded store at {path}; to create one, give shards=")
        ready = [layout for layout in found if layout.ready]
        self.layout = ready[0] if ready else self._create(found, count or 1, stored_options)
        self.count = len(self.layout.homes)
        if count not in (None, self.count):
            raise InvalidArgumentError(
                f"the store has shards={self.count}, but shards={count} was given; "
                "to change the count, copy it with from_collection()"
            )
        self._actors: dict[int, Any] = {}
        self._pings: dict[int, Any] = {}  # Of the shards that fell silent. Each awaits its answer.
        self._fences = [0] * self.count
        self._fence_lock = threading.Lock()
        if _owns_cluster():
            _opened[self._name(0)] = self

    def _survey(self) -> dict[tuple[str, str], tuple[Layout | None, list[int]]]:
        asked = {(name, id_): _start(id_, _layout.survey, self._path) for name, id_, _ in _nodes()}
        answers = {}
        for node, pending in asked.items():
            with suppress(RayError):  # The node has just died.
                answers[node] = _result(pending, max(self._timeout, 30))
        return answers

    def _create(self, begun: list[Layout], count: int, options: dict[str, Any]) -> Layout:
        """Any client can finish what another began."""
        nodes = _nodes()
        workers = [name for name, _, has_cpus in nodes if has_cpus] or [nodes[0][0]]
        homes = [workers[shard % len(workers)] for shard in range(count)]
        layout = begun[0] if begun else Layout(uuid.uuid4().hex, homes)
        for _, node_id, _ in nodes:
            layout = _result(_start(node_id, _layout.propose, self._path, layout))
        for shard, home in enumerate(layout.homes):
            named = [id_ for name, id_, _ in nodes if name == home]
            if not named:
                raise ShardUnavailableError(f"shard {shard} cannot be created: {home} is down")
            _result(_start(named[0], _layout.create_shard, self._path, layout, shard, options))
        self.mark_ready(self._path, layout)
        return replace(layout, ready=True)

    def mark_ready(self, path: Path, layout: Layout) -> None:
        for _, node_id, _ in _nodes():
            _result(_start(node_id, _layout.propose, path, layout))
            _result(_start(node_id, _layout.mark_ready, path, layout))

    def discard(self, path: Path, layout: Layout) -> None:
        """Remove an unfinished copy from the nodes that can be reached."""
        for pending in [_start(id_, _layout.discard, path, layout) for _, id_, _ in _nodes()]:
            with suppress(RayError, OSError, LVQStoreError):
                _result(pending, self._timeout)

    def _name(self, shard: int) -> str:
        return f"{self.layout.uid}:{self._path}:{shard}"

    def _running(self, shard: int) -> Any:
        try:
            return ray.get_actor(self._name(shard), NAMESPACE)
        except ValueError:
            return None

    def _actor(self, shard: int) -> Any:
        """Give the shard's actor, starting it on its node if need be; None if that is down."""
        actor = self._actors.get(shard) or self._running(shard)
        if actor is None:
            home = self.layout.homes[shard]
            homes = {id_: held for (name, id_), (_, held) in self._survey().items() if name == home}
            if not homes:
                return None
            holders = [id_ for id_, held in homes.items() if shard in held] or list(homes)
            actor = _ShardActor.options(
                name=self._name(shard),
                namespace=NAMESPACE,
                lifetime="detached",
                get_if_exists=True,
                num_cpus=0,
                max_restarts=-1,
                max_concurrency=_CALLS_AT_ONCE,
                scheduling_strategy=_on(holders[shard % len(holders)]),
            ).remote(self._path, self.layout, shard, self._options)
        self._actors[shard] = actor
        return actor

    def call(
        self, calls: Mapping[int, tuple[Any, ...]], *, partial: bool = False
    ) -> dict[int, Any]:
        """Run {shard: (method, *arguments)} in parallel, and wait for all of them.

        A call whose actor dies is sent again until the timeout. With `partial`, it is left out;
        and so is a shard that an earlier call found silent, until it is heard from again.
        """
        requests = [
            _Request(shard, call, Ticket() if call[0] in _WRITES else None)
            for shard, call in calls.items()
            if not (partial and self._is_silent(shard))
        ]
        results, errors = {}, []
        try:
            for request in requests:
                self._send(request)
            for request in requests:
                try:
                    results[request.shard] = self._receive(request, 0 if partial else self._timeout)
                except Exception as error:  # The others are still awaited: none may finish unseen.
                    if not (partial and isinstance(error, ShardUnavailableError)):
                        errors.append(error)
        finally:
            for request in requests:
                if request.shard not in results:
                    self._shut_out(request)
        if errors:
            raise errors[0]
        return results

    def everywhere(self, *call: Any, partial: bool = False) -> list[Any]:
        return list(self.call(dict.fromkeys(range(self.count), call), partial=partial).values())

    def _send(self, request: _Request) -> None:
        if (actor := self._actor(request.shard)) is None:
            return
        if request.ticket is None:
            request.sent = actor.call.remote(*request.call)
        else:
            request.ticket.fence = self._fences[request.shard]
            request.sent = actor.write.remote(request.ticket, *request.call)

    def _shut_out(self, request: _Request) -> None:
        """See that a write which may still be running cannot land after this client's next."""
        if request.ticket is not None:
            self._raise_fence(request.shard, request.ticket.fence + 1)

    def _raise_fence(self, shard: int, fence: int) -> None:
        with self._fence_lock:
            self._fences[shard] = max(self._fences[shard], fence)

    def _receive(self, request: _Request, timeout: float) -> Any:
        """A call may take any time, as long as its actor answers pings."""
        shard, down_since = request.shard, None
        while True:
            try:
                if request.sent is not None:
                    answer = _result(request.sent, _PATIENCE)
                    if not isinstance(answer, Refusal):
                        return answer
                    self._raise_fence(shard, answer.fence)
                    request.sent = None
                    self._send(request)
                    continue
            except GetTimeoutError:
                if self._answers(shard):
                    down_since = None
                    continue
            except (RayActorError, ray.exceptions.ActorUnschedulableError):
                self._actors.pop(shard, None)
                self._shut_out(request)
                request.sent = None
            down_since = down_since or time.monotonic()
            allowed = timeout if request.sent is None else max(timeout, _LEAST_SILENCE)
            if time.monotonic() - down_since >= allowed:
                if request.sent is not None:
                    self._pings[shard] = self._ping(shard)
                raise ShardUnavailableError(
                    f"shard {shard} of {self._path}, on node {self.layout.homes[shard]}, is down"
                )
            if request.sent is None:
                time.sleep(0.1)
                self._send(request)

    def _ping(self, shard: int) -> Any:
        """Give the pending answer; None if the shard has no actor."""
        actor = self._actors.get(shard)
        return None if actor is None else actor.ping.options(concurrency_group="health").remote()

    def _answers(self, shard: int) -> bool:
        try:
            return (ping := self._ping(shard)) is not None and _result(ping, _PATIENCE) is None
        except RayError:
            return False

    def _is_silent(self, shard: int) -> bool:
        """Ray also ends a ping once it has given up the actor, and calls then fail at once."""
        if (ping := self._pings.get(shard)) is not None and ray.wait([ping], timeout=0)[1]:
            return True
        self._pings.pop(shard, None)
        return False

    def stop(self) -> None:
        for shard in range(self.count):
            if (actor := self._running(shard)) is not None:
                with suppress(RayError):
                    _result(actor.call.remote("stop"), self._timeout)
                ray.kill(actor)
        self._actors.clear()
