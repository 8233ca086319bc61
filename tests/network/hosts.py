"""Hosts on a bridge with no route out. This process's namespace has the bridge, and Ray's head."""

import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil

from support import wait_until

CLIENT = "10.77.0.1"
HEAD = f"{CLIENT}:6379"
_RAY = Path(sys.executable).with_name("ray")
_SMALL = ["--object-store-memory", str(80 * 2**20), "--disable-usage-stats", "--block"]


def ip(command, *prefix):
    subprocess.run([*prefix, "ip", *command.split()], check=True)


def _quietly(*command):
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def start_head():
    ip("link add bridge0 type bridge")
    ip(f"address add {CLIENT}/24 dev bridge0")
    ip("link set bridge0 up")
    options = ["--node-ip-address", CLIENT, "--num-cpus", "0", "--include-dashboard", "false"]
    return _quietly(_RAY, "start", "--head", *options, *_SMALL)


def kill_all():
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            process.kill()


class Node:
    """It has its own network, and sees its own `disk` at the `shared` path."""

    def __init__(self, name, address, shared, disk):
        self.name, self.address, self.disk = name, address, disk
        self._holder = _quietly("unshare", "--net", "--mount", "sleep", "infinity")
        wait_until(lambda: psutil.Process(self._holder.pid).name() == "sleep")
        self._enter = ["nsenter", "--target", str(self._holder.pid), "--net", "--mount"]
        self._port = f"to-{name}"
        ip(f"link add {self._port} type veth peer name eth0 netns {self._holder.pid}")
        ip(f"link set {self._port} master bridge0 up")
        for command in ("link set lo up", f"address add {address}/24 dev eth0", "link set eth0 up"):
            ip(command, *self._enter)
        subprocess.run([*self._enter, "mount", "--bind", disk, shared], check=True)
        self._ray = None

    @property
    def is_running(self):
        return self._ray is not None and self._ray.poll() is None

    def start(self):
        options = ["--address", HEAD, "--node-ip-address", self.address, "--num-cpus", "1"]
        options += ["--labels", f"lvqstore/node={self.name}"]
        self._ray = _quietly(*self._enter, _RAY, "start", *options, *_SMALL)

    def cut(self):
        """Packets vanish, and neither end is told."""
        ip(f"link set {self._port} nomaster")

    def restore(self):
        ip(f"link set {self._port} master bridge0")
