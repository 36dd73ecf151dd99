"""A scheduler and workers, each on a host that is a network namespace, joined by a bridge."""

import json
import subprocess
from contextlib import ExitStack

from tests.deploy.sample import DEPLOY

NETWORK = "192.0.2"  # reserved for examples; the bridge leads nowhere else


def ip(command):
    subprocess.run(["ip", *command.split()], check=True)


class Hosts(ExitStack):
    """The client stays on the bridge itself. All run the scripts of deploy/hosts."""

    def __init__(self, start, gate):
        super().__init__()
        self.start, self.gate, self.count = start, gate, 1
        self.key, self.address = start.folder / "key.pem", f"tls://{NETWORK}.2:8786"
        self.flags = ["--scheduler", self.address, "--tls-ca-file", self.key]
        self.flags += ["--tls-cert", self.key]

    def add_scheduler(self):
        ip("link add name switch up type bridge")
        self.callback(ip, "link delete switch")
        ip(f"address add {NETWORK}.1/24 dev switch")
        self.start(DEPLOY / "hosts/make-key.sh", self.key).finish()
        script = [DEPLOY / "hosts/scheduler.sh", self.key, f"{NETWORK}.2", "--no-dashboard"]
        self.scheduler = self._run(*script)

    def add_worker(self, own_folder=None):
        """``own_folder`` is a path at which this host has a disk of its own."""
        size = ["--nworkers", 1, "--nthreads", 1, "--memory-limit", "2GiB", "--no-nanny"]
        script = [DEPLOY / "hosts/worker.sh", self.key, self.address, *size]
        return self._run(*script, "--interface", "eth0", own_folder=own_folder)

    def add_laptop(self, *command, unmounted):
        """Run a client on a host that has nothing of the folder ``unmounted``."""
        return self._run(*command, own_folder=unmounted)

    def traffic(self, process):
        """The bytes that its host has sent and received."""
        found = subprocess.check_output(["ip", "-json", "-stats", "link", "show", process.host])
        return sum(one["bytes"] for one in json.loads(found)[0]["stats64"].values())

    def part(self, *workers):
        """Let these reach the scheduler, and not each other."""
        for worker in workers:
            ip(f"link set {worker.host} type bridge_slave isolated on")

    def cut_off(self, worker):
        ip(f"link set {worker.host} nomaster")  # its packets vanish, and nobody is told

    def _run(self, *command, own_folder=None):
        self.count += 1
        host = f"host{self.count}"
        ip(f"netns add {host}")
        self.callback(ip, f"netns delete {host}")
        ip(f"link add name {host} up master switch type veth peer name eth0 netns {host}")
        self.callback(ip, f"link delete {host}")
        ip(f"-n {host} address add {NETWORK}.{self.count}/24 dev eth0")
        ip(f"-n {host} link set eth0 up")
        ip(f"-n {host} link set lo up")
        if own_folder:  # `ip netns exec` makes a mount namespace too
            command = "sh", "-c", 'mount -t tmpfs tmpfs "$0" && exec "$@"', own_folder, *command
        process = self.start("ip", "netns", "exec", host, *command, env=self.gate.environment)
        process.host = host
        return process
