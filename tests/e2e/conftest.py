"""Fixtures. $CAPCACHE names the binary, and $CAPCACHE_CAPTURES a folder of public captures."""

import contextlib
import os
import tempfile
from pathlib import Path

import pytest

pytest.register_assert_rewrite("kit")

from kit import CORE, N2, RAN, S1, Appliance, Recording  # noqa: E402
from kit.api import SOCKET, Api  # noqa: E402
from kit.browser import Browser  # noqa: E402
from kit.namespace import Namespace  # noqa: E402

# These run when they are named: one needs tools that no package has, and the other is slow.
collect_ignore = ["test_generators.py", "test_vm.py"]


@pytest.fixture(scope="session")
def captures():
    folder = os.environ.get("CAPCACHE_CAPTURES")
    if not folder:
        pytest.skip("CAPCACHE_CAPTURES is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def cases():
    folder = os.environ.get("CAPCACHE_CASES")
    if not folder:
        pytest.skip("CAPCACHE_CASES is not set")
    return Path(folder)


@pytest.fixture
def replay_workers():
    """A test may parametrize this."""
    return 1


@pytest.fixture
def wire(tmp_path, replay_workers):
    """A recording for `capcache replay`."""
    return Recording(tmp_path, replay_workers)


@pytest.fixture(params=[S1, N2], ids=["s1", "n2"])
def system(request):
    return request.param


@pytest.fixture
def link(system, wire):
    """An S1 link, and then an N2 link, on the recording."""
    return system(wire)


@pytest.fixture
def new_host():
    """Makes network namespaces, which go with their processes when the test ends."""
    hosts = []

    def make():
        hosts.append(Namespace())
        return hosts[-1]

    yield make
    for host in hosts:
        host.close()


@pytest.fixture
def box(new_host):
    """The namespace in which a test's appliances run, with any server that they need."""
    return new_host()


@pytest.fixture
def new_appliance(new_host, box):
    """Makes appliances, cabled and configured but not started. Keywords are configuration keys."""
    made = []

    def make(**settings):
        # pytest's own folders have names too long for the address of a Unix socket.
        folder = Path(tempfile.mkdtemp(dir=parent))
        made.append(Appliance(box, {RAN: new_host(), CORE: new_host()}, folder, **settings))
        return made[-1]

    with tempfile.TemporaryDirectory(prefix="capcache-") as parent:
        yield make
        box.end_processes()
        for appliance in made:
            appliance.close()
            if appliance.log.exists():
                print(appliance.log.read_text())


@pytest.fixture
def appliance(new_appliance):
    """A running inline appliance with the default policy."""
    return new_appliance().start()


@pytest.fixture
def new_api(new_appliance):
    """Starts appliances with an API, and gives a checking client of each."""

    def make(api=None, **settings):
        return Api(new_appliance(api=SOCKET | (api or {}), **settings).start())

    return make


@pytest.fixture
def api(new_api):
    return new_api()


@pytest.fixture
def browser(tmp_path):
    """A tab of headless Chromium, for pages in files."""
    with contextlib.closing(Browser(tmp_path)) as tab:
        yield tab
