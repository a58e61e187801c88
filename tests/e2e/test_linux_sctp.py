"""Enrichment between two real SCTP stacks, through the running appliance."""

import itertools
import signal

import pytest
from kit import CORE, N2, RAN, S1, Phone, octets, wait_for
from kit.link import CANNOT_DECODE
from kit.linux_sctp import RFC_TIMERS, Guests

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


def register(guests, sizes=SIZES):
    phones = [Phone(capability=octets(size)) for size in sizes]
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
    phones = register(guests) * 5
    setups = [guests.link.service(phone) for phone in phones]
    changed = [sent for sent in guests.play() if sent.added()]
    # A setup that was lost comes again as the core sent it.
    filled = [(setup, phone) for setup, phone in zip(setups, phones, strict=True) if setup.added()]
    assert all(setup.supplied() == phone.capability for setup, phone in filled)
    assert changed == [setup for setup, _ in filled]
    assert len(filled) >= 5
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


def call_at_once(guests, phones):
    """Gives the setups, and how many retransmission timeouts the core had meanwhile."""
    before = guests.counters[CORE]["SctpT3RtxExpireds"]
    ues = [guests.link.request_service(phone) for phone in phones]
    setups = [ue.context_setup(respond=False) for ue in ues]
    for ue in ues:
        ue.send(RAN, "InitialContextSetupResponse", guests.link.context_response_ies())
    for ue in ues:
        ue.release()
    guests.play()
    assert all(s.supplied() in (None, p.capability) for s, p in zip(setups, phones, strict=True))
    return setups, guests.counters[CORE]["SctpT3RtxExpireds"] - before


def test_a_hundred_large_setups_at_once_cause_no_timeout(connect):
    guests = connect(S1, **RFC_TIMERS)
    phones = register(guests, [9000] * 100)
    # The first time, no fragmented message has arrived yet.
    for least in 1, 3:
        setups, timeouts = call_at_once(guests, phones)
        assert timeouts == 0
        assert sum(bool(setup.supplied()) for setup in setups) >= least


def test_a_capability_as_large_as_the_receive_buffer_causes_no_timeout(connect):
    # Linux doubles the size that a socket asks for.
    guests = connect(N2, receive_buffer=16_384 // 2, **RFC_TIMERS)
    large, small = register(guests, [16_000, 3000])
    for phone in small, large, small, large:
        (setup,), timeouts = call_at_once(guests, [phone])
        assert timeouts == 0
        assert bool(setup.supplied()) == (phone is small)


def test_a_path_that_drops_fragments_delays_two_calls(connect):
    guests = connect(N2, pf_enable=0, association_max_retrans=4, **RFC_TIMERS)
    *large, small = register(guests, [9000] * 4 + [1000])
    is_ipv4, offset_and_more = b"\x08\x00", 0x3FFF
    guests.relay.lose = lambda f: f[12:14] == is_ipv4 and int.from_bytes(f[20:22]) & offset_and_more
    calls = [call_at_once(guests, [phone]) for phone in [*large, small, *large]]
    timeouts = [count for _, count in calls]
    assert max(timeouts) == 1
    assert sum(timeouts) <= 2
    assert [bool(setup.supplied()) for (setup,), _ in calls] == [False] * 4 + [True] + [False] * 4


def test_an_enb_that_cannot_unpack_a_setup_is_not_sent_it_again(connect):
    guests = connect(S1, **RFC_TIMERS)
    large, small = register(guests, [13_000, 3000])
    ue = guests.link.request_service(large)
    refused = ue.context_setup(respond=False)
    guests.link.send(RAN, "ErrorIndication", {S1.CAUSE: CANNOT_DECODE})
    ue.release()
    later = [guests.link.service(phone) for phone in (large, small, large)]
    guests.play()
    assert refused.supplied() == large.capability
    assert [setup.supplied() for setup in later] == [None, small.capability, None]
