"""Enrichment between two real SCTP stacks, through the running appliance."""

import itertools
import signal

import pytest
from kit import N2, S1, Phone, octets, wait_for
from kit.linux_sctp import Guests

SIZES = (200, 2_000, 9_000, 30_000)


@pytest.fixture
def connect(appliance):
    """Boots the guests. At the end, they must still have their first association."""
    made = []

    def boot(system, **options):
        made.append(Guests(appliance, system, **options))
        return made[-1]

    yield boot
    for guests in made:
        guests.relay.close()
        for counters in guests.counters.values():
            assert counters["SctpCurrEstab"] == 1
            assert counters["SctpActiveEstabs"] + counters["SctpPassiveEstabs"] == 1
            assert counters["SctpAborteds"] == counters["SctpChecksumErrors"] == 0
        assert max(map(len, guests.relay.frames)) <= 1514


def register(guests):
    phones = [Phone(capability=octets(size)) for size in SIZES]
    for phone in phones:
        guests.link.register(phone)
    assert not any(sent.added() for sent in guests.play())
    return phones


def assert_supplied(guests, phones):
    setups = [guests.link.service(phone) for phone in phones]
    changed = [sent for sent in guests.play() if sent.added()]
    assert [setup.supplied() for setup in setups] == [phone.capability for phone in phones]
    assert changed == setups


def test_capabilities_arrive_whole_also_with_loss(connect, system):
    guests = connect(system)
    assert_supplied(guests, register(guests))

    # Each frame passes the relay twice, once on each side of the appliance.
    passes = itertools.count(1)
    guests.relay.lose = lambda _: next(passes) % 101 == 0
    assert_supplied(guests, register(guests) * 5)
    assert guests.relay.lost >= 5


def test_the_second_path_takes_over(connect):
    guests = connect(N2, paths=2, hb_interval=500, path_max_retrans=1)
    phones = register(guests)
    assert_supplied(guests, phones)

    first_path = bytes([10, 0, 1])
    guests.relay.lose = lambda frame: frame[12:14] == b"\x08\x00" and frame[30:33] == first_path
    assert_supplied(guests, phones + register(guests))
    assert guests.relay.lost


def test_the_association_outlives_restarts_of_the_appliance(connect, appliance):
    guests = connect(S1)
    for how in signal.SIGKILL, signal.SIGTERM:
        phones = register(guests) * 3
        setups = [guests.link.service(phone) for phone in phones]
        halfway = len(guests.relay.frames) + 60

        def restart(how=how, halfway=halfway):
            # Holding the traffic makes sure that messages are outstanding when it goes.
            guests.relay.lose = lambda _: len(guests.relay.frames) > halfway
            wait_for(lambda: len(guests.relay.frames) > halfway, "traffic")
            appliance.stop(how)
            guests.relay.lose = lambda _: False
            appliance.start()

        guests.play(meanwhile=restart)
        supplied = [setup.supplied() for setup in setups]
        assert supplied[0] == phones[0].capability
        assert all(got in (None, p.capability) for got, p in zip(supplied, phones, strict=True))
    assert_supplied(guests, register(guests))
