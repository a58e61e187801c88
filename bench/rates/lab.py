"""The processes that are measured, and the generator that drives them."""

import http.client
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
Json = dict[str, Any]
PATIENCE = 120
# Octets a subscriber that the machine must have free before a row is tried.
MEMORY_NEEDED = 130
M = 1_000_000


class Failed(Exception):
    """A row that cannot be measured, or whose answers were not right."""


def check(condition: object, problem: str) -> None:
    if not condition:
        raise Failed(problem)


def wait_for(condition: Callable[[], T | None], what: str, pause: float = 0.01) -> T:
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        check(time.monotonic() < deadline, f"gave up waiting for {what}")
        time.sleep(pause)
    return value


def kib_field(path: str, name: str) -> int:
    """A field of a file such as /proc/meminfo, in octets."""
    fields = dict(line.split(":", 1) for line in Path(path).read_text().splitlines())
    return int(fields[name].split()[0]) * 1024


@dataclass(frozen=True)
class Lab:
    """What every row shares."""

    binary: Path
    generator_core: int
    worker_core: int
    rounds: int
    seconds: float
    quick: bool

    def size(self, subscribers: int) -> int:
        """Quick mode has a hundredth of each large population."""
        return min(subscribers, max(subscribers // 100, 10_000)) if self.quick else subscribers

    def control_cores(self) -> list[int]:
        """The cores for everything but the worker and the generator, where there are any."""
        spare = os.sched_getaffinity(0) - {self.generator_core, self.worker_core}
        return sorted(spare or {self.generator_core, self.worker_core})


def pinned(cores: list[int], *command: object) -> list[str]:
    check(shutil.which(str(command[0])), f"{command[0]} is not installed")
    return ["taskset", "-c", ",".join(map(str, cores)), *map(str, command)]


def output(command: list[str]) -> str:
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    check(done.returncode == 0, f"{' '.join(command)}\n{done.stdout[-3000:]}{done.stderr}")
    return done.stdout


def flags(options: Json) -> list[str]:
    """Keywords as options of the command line."""
    named = {"--" + name.replace("_", "-"): value for name, value in options.items()}
    return [
        name if value is True else f"{name}={value}"
        for name, value in named.items()
        if value is not False
    ]


@contextmanager
def paused(process: subprocess.Popen[Any]) -> Iterator[None]:
    """Frees its core for something else."""
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


class Server:
    """A process with a folder of its own, which ends with the `with` block."""

    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self.folder = Path(tempfile.mkdtemp(prefix="capcache-"))
        self.log = self.folder / "log"
        self.process: subprocess.Popen[bytes] | None = None

    def launch(self, command: list[str]) -> None:
        with self.log.open("wb") as log:
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, cwd=self.folder
            )

    def running(self) -> subprocess.Popen[bytes]:
        if not self.process or self.process.poll() is not None:
            raise Failed(f"a server has ended:\n{self.log.read_text()[-3000:]}")
        return self.process

    def wait_for_file(self, name: str) -> None:
        wait_for(lambda: self.running() and (self.folder / name).exists(), name)

    def paused(self) -> AbstractContextManager[None]:
        return paused(self.running())

    def close(self) -> None:
        if self.process:
            # A clean stop removes what an appliance keeps in /dev/shm.
            self.process.terminate()
            try:
                self.process.wait(PATIENCE)
            except subprocess.TimeoutExpired:
                self.process.kill()
                self.process.wait()
        shutil.rmtree(self.folder)

    def __enter__(self: T) -> T:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Wired(Server):
    """A server with two memif ports."""

    def vdev(self, side: str, role: str) -> str:
        return f"net_memif_{side},role={role},socket={self.folder}/{side},socket-abstract=no"

    def load_command(self, **options: object) -> list[str]:
        ports = {side: self.vdev(side, "client") for side in ("ran", "core")}
        every = flags({**ports, "json": True, "timeout": 30, **options})
        return pinned([self.lab.generator_core], self.lab.binary, "load", *every)

    def load(self, **options: object) -> Json:
        """Runs the generator, which fails if a frame is lost or wrong. Gives its last phase."""
        last: Json = json.loads(output(self.load_command(**options)).splitlines()[-1])
        return last


class Rounds:
    """A generator that keeps its subscribers, and asks once for each line that it is sent."""

    def __init__(self, command: list[str], last_lesson: str) -> None:
        """Waits until the phase `last_lesson` has ended."""
        self.command = [*command, "--rounds-from-stdin"]
        pipe = subprocess.PIPE
        self.process = subprocess.Popen(self.command, stdin=pipe, stdout=pipe, text=True)
        try:
            while self.read()["phase"] != last_lesson:
                pass
        except BaseException:
            self.__exit__()
            raise

    def read(self) -> Json:
        assert self.process.stdout
        line = self.process.stdout.readline()
        check(line, f"{' '.join(self.command)} has failed")
        report: Json = json.loads(line)
        check(not report.get("wrong") and not report.get("lost"), f"wrong or lost: {line[:3000]}")
        return report

    def ask(self) -> Json:
        print(file=self.process.stdin, flush=True)
        return self.read()

    def paused(self) -> AbstractContextManager[None]:
        return paused(self.process)

    def __enter__(self) -> "Rounds":
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.communicate()


class Testpmd(Wired):
    """DPDK's own forwarder, on the worker's core."""

    def start(self, mode: str) -> None:
        lab = self.lab
        eal = [f"--lcores=0@{lab.generator_core},1@{lab.worker_core}", "--no-pci", "--no-telemetry"]
        eal += ["--no-huge", "-m256", "--no-shconf", "--iova-mode=va"]
        eal += [f"--vdev={self.vdev(side, 'server')}" for side in ("ran", "core")]
        # Like the appliance, it polls both ports, and its mbufs lie side by side.
        topology = "loop" if mode == "macswap" else "paired"
        own = [f"--forward-mode={mode}", f"--port-topology={topology}", "--total-num-mbufs=8192"]
        own += ["--mp-alloc=anon", "--no-iova-contig", "--no-flush-rx", "--disable-link-check"]
        cores = [lab.generator_core, lab.worker_core]
        self.launch(pinned(cores, "dpdk-testpmd", *eal, "--", *own, "--stats-period=3600"))
        # Each round has a new testpmd, because it can crash when a client leaves.
        self.wait_for_file("core")
        time.sleep(0.3)

    def measure(self, **options: object) -> Json:
        return self.load(**{"seconds": self.lab.seconds, "no_teach": True, **options})


def testpmd(lab: Lab, mode: str, **options: object) -> Json:
    with Testpmd(lab) as server:
        server.start(mode)
        return server.measure(**options)


class Appliance(Wired):
    """`capcache run` with one worker. `more` is added to a configuration of defaults."""

    def __init__(self, lab: Lab, capacity: int, more: str = "") -> None:
        free = kib_field("/proc/meminfo", "MemAvailable")
        check(free > capacity * MEMORY_NEEDED, f"too little memory for {capacity:,} subscribers")
        super().__init__(lab)
        ports = "".join(
            f'dpdk.{side} = "{self.vdev(side, "server")}"\n' for side in ("ran", "core")
        )
        (self.folder / "capcache.toml").write_text(
            f'capacity = {capacity}\napi.socket = "api"\n'
            f"dpdk.cores = [{lab.worker_core}]\n{ports}{more}\n"
        )

    def start(self) -> None:
        cores = [*self.lab.control_cores(), self.lab.worker_core]
        self.launch(pinned(cores, self.lab.binary, "run", "--config", "capcache.toml"))

    def wait_until_ready(self) -> None:
        wait_for(lambda: self.get("/readyz") is not None, "/readyz")

    def teach(self, **options: object) -> None:
        """Starts the appliance if need be, and teaches it."""
        if not self.process:
            self.start()
            self.wait_until_ready()
        output(self.load_command(count=0, **options))

    def ask(self, **options: object) -> Json:
        """Measures. Nearly all must be answered, so that misses cannot make the rate."""
        result = self.load(**{"seconds": self.lab.seconds, "no_teach": True, **options})
        missed, answered = result["unanswered"], result["answered"]
        check(
            missed * 1000 <= answered, f"{missed:,} went unanswered, and {answered:,} were answered"
        )
        return result

    def stop(self) -> Json:
        """Stops it cleanly, and gives its last line."""
        process = self.running()
        process.terminate()
        check(process.wait(PATIENCE) == 0, f"the appliance failed:\n{self.log.read_text()}")
        lines = [line for line in self.log.read_text().splitlines() if line.startswith("{")]
        last: Json = json.loads(lines[-1])
        check(last["mbufs_in_use"] == 0, f"{last['mbufs_in_use']} mbufs leaked")
        return last

    def resident(self) -> int:
        """The octets of memory that the whole process has, hugepages included."""
        status = f"/proc/{self.running().pid}/status"
        return kib_field(status, "VmRSS") + kib_field(status, "HugetlbPages")

    def metric(self, name: str) -> float:
        """The sum over its labels."""
        lines = (self.get("/metrics") or b"").decode()
        values = re.findall(rf"^capcache_{name}(?:{{.*}})? (\S+)$", lines, re.MULTILINE)
        check(values, f"there is no metric {name}")
        return sum(map(float, values))

    def wait_until_saved(self) -> None:
        """Waits until no snapshot is being written, or is needed after an overrun."""
        # The journal is committed, and a snapshot begun, within this time.
        time.sleep(0.5)
        busy = re.compile(rb'^capcache_(state_snapshot_running|alarm\S*"state_\S*) 1', re.MULTILINE)
        try:
            wait_for(lambda: not busy.search(self.get("/metrics") or b""), "the state", pause=0.2)
        except Failed as problem:
            raise Failed(f"{problem}:\n{self.log.read_text()[-3000:]}") from None

    def get(self, path: str) -> bytes | None:
        """The body of a reply with the status 200."""
        self.running()
        with closing(http.client.HTTPConnection("localhost")) as connection:
            connection.sock = socket.socket(socket.AF_UNIX)
            if connection.sock.connect_ex(str(self.folder / "api")):
                return None
            connection.request("GET", path)
            reply = connection.getresponse()
            body = reply.read()
            return body if reply.status == http.client.OK else None


class Responder(Appliance):
    """The bare responder, with the appliance's ports. It knows every subscriber from the start."""

    def start(self) -> None:
        command = self.lab.binary, "measure", "responder", "--config", "capcache.toml"
        self.launch(pinned([*self.lab.control_cores(), self.lab.worker_core], *command))
        self.wait_for_file("core")


class Redis(Server):
    def start(self, cores: list[int]) -> None:
        options = ("--port", 0, "--unixsocket", "redis", "--save", "")
        self.launch(pinned(cores, "redis-server", *options))
        self.wait_for_file("redis")

    def tool(self, program: str, *arguments: object) -> str:
        return output(
            pinned([self.lab.generator_core], program, "-s", self.folder / "redis", *arguments)
        )

    def info(self) -> dict[str, str]:
        lines = self.tool("redis-cli", "INFO").splitlines()
        return dict(line.split(":", 1) for line in lines if ":" in line)
