"""The lab of docs/deploy.md: configs/lab.toml on two veth pairs in one namespace."""

import re
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path

from kit import wait_for
from kit.tools import CAPCACHE, ROOT, need, run


class Lab:
    def __init__(self, host, folder):
        self.host, self.folder = host, folder

    def get(self, path):
        socket = self.folder / "capcache.sock"
        return run("curl", "-sf", "--unix-socket", socket, f"http://localhost{path}", check=False)

    def total(self, metric):
        """The sum of a counter over its labels."""
        series = re.findall(
            rf"^capcache_{metric}_total\b\S* (\S+)", self.get("/metrics").stdout, re.M
        )
        assert series, metric
        return sum(map(int, series))


@contextmanager
def running_lab(host, binary=CAPCACHE):
    need("curl")
    for side in "ran", "core":
        host.cable(f"cc-{side}", host, f"gen-{side}")
    with tempfile.TemporaryDirectory(prefix="capcache-") as name:
        lab = Lab(host, Path(name))
        config, log = lab.folder / "lab.toml", lab.folder / "log"
        shutil.copy(ROOT / "configs/lab.toml", config)
        process = host.start(binary, "run", "--config", config, log=log, cwd=lab.folder)
        wait_for(lambda: process.poll() is not None or not lab.get("/readyz").returncode, "the lab")
        assert process.poll() is None, log.read_text()
        yield lab
        host.end_processes()
