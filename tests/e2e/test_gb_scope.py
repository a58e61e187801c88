"""Gb: whose TLLI it is, across routeing areas, SGSN addresses and VLANs (TS 23.060 14.3)."""

import signal

import pytest
from kit import CORE, RAN, Gb, Path, Phone, Recording, octets
from kit import gb as pdu
from kit.gb import foreign_tlli, gmm, random_tlli
from kit.nas import encode
from kit.phone import PLMN, gprs_capability, new_tmsi
from kit.state import SETTINGS, ready, restart

OTHER_RAI = PLMN + b"\x00\x02\x02"
FIRST, SECOND = "10.0.0.100", "10.0.0.101"


@pytest.fixture(params=[1, 4], ids=["1-worker", "4-workers"])
def wire(tmp_path, request):
    return Recording(tmp_path, workers=request.param)


def record(phone):
    return phone.imsi, phone.gprs


def two_areas(wire):
    return Gb(wire), Gb(wire, Path(ran="10.0.0.2"), bvci=3, rai=OTHER_RAI)


def two_addresses(wire):
    return Gb(wire, Path(core=FIRST)), Gb(wire, Path(core=SECOND))


def user_data(gb, tlli):
    gb.send(RAN, gb.uplink_pdu(tlli, b"").replace(b"\x01\xc0\x01", b"\x03\xc0\x01"))


def test_one_tlli_in_two_routeing_areas(wire):
    (here, there), tmsi = two_areas(wire), new_tmsi()
    here.attach(first := Phone(), tmsi=tmsi)
    there.attach(second := Phone(), tmsi=tmsi)
    assert [gb.ask(tmsi).supplied() for gb in (here, there)] == [record(first), record(second)]

    unheard = Gb(wire, bvci=9).ask(tmsi)
    there.detach(second)
    assert [gb.ask(tmsi).supplied() for gb in (here, there)] == [record(first), None]
    assert wire.events("skipped", frame=unheard.frame, reason="link_not_shown")


def test_an_unknown_phone_with_the_tlli_of_another_area(wire):
    here, there = two_areas(wire)
    here.attach(phone := Phone())
    user_data(there, phone.tmsi)
    assert [gb.ask(phone.tmsi).supplied() for gb in (here, there)] == [record(phone), None]


def test_two_nses_of_one_bss_with_the_same_bvci(wire):
    here, there, tmsi = Gb(wire), Gb(wire, rai=OTHER_RAI), new_tmsi()
    there.ports[RAN] += 1
    here.attach(first := Phone(), tmsi=tmsi)
    there.attach(second := Phone(), tmsi=tmsi)
    assert [gb.ask(tmsi).supplied() for gb in (here, there)] == [record(first), record(second)]


def test_a_record_learned_before_its_cell_moves_to_its_area(wire):
    (here, there), phone = two_areas(wire), Phone(tmsi=new_tmsi())
    here.downlink(phone.tmsi, octets(20), imsi=phone.imsi, capability=phone.gprs, ciphered=True)
    user_data(here, phone.tmsi)
    assert here.ask(phone.tmsi).supplied() == record(phone)

    user_data(there, phone.tmsi)
    assert there.ask(phone.tmsi).supplied() is None
    here.downlink(phone.tmsi, octets(20), imsi=phone.imsi, ciphered=True)
    assert [gb.ask(phone.tmsi).supplied() for gb in (here, there)] == [record(phone), None]


@pytest.mark.parametrize("ciphered", [False, True], ids=["clear", "ciphered"])
def test_a_phone_keeps_its_p_tmsi_in_a_new_area(wire, ciphered):
    """The SGSN has dropped the P-TMSI's former holder in that area without a word."""
    (here, there), tmsi = two_areas(wire), new_tmsi()
    there.attach(Phone(), tmsi=tmsi)
    here.attach(phone := Phone(), tmsi=tmsi)
    there.uplink(foreign_tlli(tmsi), pdu.area_update_request(phone))
    accept = encode(gmm.GMMRoutingAreaUpdateAccept, RAI=OTHER_RAI)
    there.downlink(foreign_tlli(tmsi), accept, ciphered=ciphered)
    user_data(there, tmsi)
    assert there.ask(tmsi).supplied() == (None if ciphered else record(phone))


@pytest.mark.parametrize("detaches", [True, False], ids=["detached", "dropped"])
def test_a_p_tmsi_goes_to_another_phone_at_the_sgsns_other_address(wire, detaches):
    first, second = two_addresses(wire)
    first.attach(phone := Phone())
    if detaches:
        second.detach(phone)
    second.attach(other := Phone(), tmsi=phone.tmsi)
    assert first.ask(phone.tmsi).supplied() == (record(other) if detaches else None)
    assert second.ask(phone.tmsi).supplied() == record(other)


def test_a_phone_is_followed_at_both_addresses_of_its_sgsn(wire):
    first, second = two_addresses(wire)
    first.attach(phone := Phone())
    second.attach(Phone())
    assert second.ask(phone.tmsi).supplied() == record(phone)

    phone.gprs = gprs_capability()
    second.uplink(phone.tmsi, pdu.area_update_request(phone))
    first.downlink(phone.tmsi, encode(gmm.GMMRoutingAreaUpdateAccept, RAI=pdu.RAI))
    assert [gb.ask(phone.tmsi).supplied() for gb in (first, second)] == [record(phone)] * 2


def test_an_update_that_is_accepted_at_the_other_address_ends_the_old_capability(wire):
    """After a ciphered accept, the record is still under the TLLI of the attach."""
    first, second = two_addresses(wire)
    phone, tlli = Phone(tmsi=new_tmsi()), random_tlli()
    second.attach(Phone())
    first.uplink(tlli, pdu.attach_request(phone))
    first.downlink(tlli, octets(20), imsi=phone.imsi, ciphered=True)
    phone.gprs = gprs_capability()
    first.uplink(phone.tmsi, pdu.area_update_request(phone))
    second.downlink(phone.tmsi, octets(20), imsi=phone.imsi, ciphered=True)
    assert second.ask(phone.tmsi).supplied() is None
    assert wire.events("deleted", reason="capability_update")


def test_sgsns_of_different_routeing_areas_share_nothing(wire):
    here, there = Gb(wire), Gb(wire, Path(core=SECOND), rai=OTHER_RAI)
    here.attach(first := Phone())
    there.attach(Phone())
    assert there.ask(first.tmsi).supplied() is None
    there.attach(second := Phone(), tmsi=first.tmsi)
    assert [gb.ask(first.tmsi).supplied() for gb in (here, there)] == [
        record(first),
        record(second),
    ]


def test_named_networks_with_the_same_routeing_area_share_nothing(wire):
    wire.configure(network=[{"name": name, "addresses": [name]} for name in (FIRST, SECOND)])
    here, there = two_addresses(wire)
    here.attach(first := Phone())
    user_data(there, first.tmsi)
    assert there.ask(first.tmsi).supplied() is None
    there.attach(second := Phone(), tmsi=first.tmsi)
    assert [gb.ask(first.tmsi).supplied() for gb in (here, there)] == [
        record(first),
        record(second),
    ]


def test_one_address_on_two_vlans_may_be_two_networks_or_one(wire):
    here, there = Gb(wire, Path(vlans=(10,))), Gb(wire, Path(vlans=(20,)))
    here.attach(first := Phone())
    there.attach(Phone())
    assert there.ask(first.tmsi).supplied() is None
    there.attach(second := Phone(), tmsi=first.tmsi)
    assert [gb.ask(first.tmsi).supplied() for gb in (here, there)] == [None, record(second)]


@pytest.mark.parametrize("named", [False, True], ids=["learned", "named"])
@pytest.mark.parametrize("down", [Path(vlans=(20,)), Path(), Path(core=SECOND, vlans=(10,))])
def test_the_sgsn_replies_on_another_vlan_or_from_another_address(wire, down, named):
    if named:
        wire.configure(network=[{"name": "sgsn", "addresses": [FIRST, SECOND]}])
    up, down = Gb(wire, Path(vlans=(10,))), Gb(wire, down)
    phone, tlli = Phone(tmsi=new_tmsi()), random_tlli()
    up.uplink(tlli, pdu.attach_request(phone))
    down.downlink(tlli, pdu.attach_accept(phone))
    up.uplink(phone.tmsi, encode(gmm.GMMAttachComplete))
    assert up.ask(phone.tmsi).supplied() == record(phone)

    other = Phone(tmsi=new_tmsi())
    down.send(CORE, pdu.update_ack(other.tmsi, up.ask(other.tmsi).tag, pdu.OK, *record(other)))
    down.downlink(phone.tmsi, pdu.detach_request(2))
    assert [up.ask(one.tmsi).supplied() for one in (phone, other)] == [None, record(other)]


@pytest.mark.parametrize("how", ["attach by IMSI", "attach by P-TMSI", "update", "detach"])
def test_a_foreign_tlli_that_only_shares_its_bits(wire, how):
    gb = Gb(wire)
    gb.attach(phone := Phone())
    other, tlli = Phone(tmsi=phone.tmsi), foreign_tlli(phone.tmsi)
    if how == "update":
        gb.uplink(tlli, pdu.area_update_request(other, OldRAI=OTHER_RAI))
    else:
        by_ptmsi = how == "attach by P-TMSI"
        gb.uplink(tlli, pdu.attach_request(other, by_ptmsi=by_ptmsi, OldRAI=OTHER_RAI))
    other.tmsi = new_tmsi()
    if how == "detach":
        gb.uplink(tlli, pdu.detach_request())
    else:
        accept = pdu.area_update_accept if how == "update" else pdu.attach_accept
        gb.downlink(tlli, accept(other))
    assert gb.ask(phone.tmsi).supplied() == record(phone)
    assert gb.ask(other.tmsi).supplied() == (record(other) if how == "attach by IMSI" else None)


def test_a_detach_under_the_phones_own_foreign_tlli(wire):
    here, there = two_areas(wire)
    here.attach(phone := Phone())
    there.uplink(foreign_tlli(phone.tmsi), pdu.detach_request(0b1001))
    assert here.ask(phone.tmsi).supplied() is None


def test_routeing_areas_are_kept_apart_through_a_restart(new_appliance):
    appliance = ready(new_appliance(**SETTINGS).start())
    (here, there), tmsi = two_areas(appliance), new_tmsi()
    here.attach(first := Phone(), tmsi=tmsi)
    there.attach(second := Phone(), tmsi=tmsi)
    here.attach(alone := Phone())
    assert here.ask(alone.tmsi).supplied() == record(alone)

    restart(appliance, signal.SIGTERM)
    assert [here.ask(one.tmsi).supplied() for one in (first, alone)] == [None, record(alone)]
    for gb in here, there:
        user_data(gb, tmsi)
    assert [gb.ask(tmsi).supplied() for gb in (here, there)] == [record(first), record(second)]
    assert there.ask(alone.tmsi).supplied() is None
