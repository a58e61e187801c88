"""A capability goes only to the phone that it came from."""

import pytest
from kit import CORE, N2, RAN, S1, Path, Phone, octets


def revealed_by_a_service_request(link, phone):
    """A ciphered registration, then a service request in which the phone reports again."""
    phone.ciphered = True
    link.register(phone, masked=True)
    ue = link.request_service(phone)
    first = ue.context_setup(masked=True)
    ue.report()
    ue.release()
    return first


def test_a_new_guti_takes_the_record_along(link):
    ue = link.register(phone := Phone(), release=False)
    ue.reallocate()
    ue.release()
    assert link.service(phone).supplied() == phone.capability


def test_a_guti_from_an_update_accept(link):
    link.register(phone := Phone())
    ue = link.update(phone)
    phone.tmsi += 0x100000
    ue.downlink(link.nas.protect(phone, link.nas.update_accept(phone)))
    ue.release()
    assert link.service(phone).supplied() == phone.capability


@pytest.mark.parametrize("reports", [False, True], ids=["silent", "reporting"])
def test_a_temporary_identity_that_goes_to_another_phone(link, reports):
    link.register(first := Phone())
    link.register(second := Phone(), tmsi=first.tmsi, report=reports)
    assert link.service(second).supplied() == (second.capability if reports else None)


@pytest.mark.parametrize("masked", [False, True])
def test_a_temporary_identity_that_goes_to_another_phone_unseen(link, masked):
    first, second = Phone(), Phone(ciphered=True)
    revealed_by_a_service_request(link, first)
    link.register(second, tmsi=first.tmsi, masked=masked)
    assert link.service(second, masked=masked).supplied() in (None, second.capability)


def test_ciphered_nas_needs_a_matching_masked_imeisv(link):
    phone = Phone()
    assert revealed_by_a_service_request(link, phone).supplied() is None
    assert link.service(phone, masked=True).supplied() == phone.capability
    unproven = link.service(phone)
    assert unproven.supplied() is None
    assert unproven.events("skipped")


def test_unreadable_downlink_nas_may_have_changed_the_guti(link):
    ue = link.register(phone := Phone(paging=octets(8)), masked=True, release=False)
    old_tmsi, phone.ciphered = phone.tmsi, True
    ue.secure()
    ue.reallocate()
    ue.release()
    stranger = Phone(tmsi=old_tmsi, ciphered=True)
    assert link.page(stranger).added() == link.service(stranger).added() == {}


def test_ciphertext_that_looks_like_an_accept_is_not_read(link):
    link.register(victim := Phone())
    phone = Phone(ciphered=True)
    ue = link.connect(phone, link.nas.register(phone))
    ue.secure()
    ue.context_setup(nas=link.nas.protect(victim, link.nas.accept(victim)))
    ue.report()
    ue.release()
    assert link.service(victim).supplied() != phone.capability


@pytest.mark.parametrize("change", [{"imeisv": "8612345612345602"}, {"algorithms": 0xF0}], ids=str)
def test_another_device_vetoes(link, change):
    link.register(phone := Phone(), masked=True)
    other = Phone(**{"imeisv": phone.imeisv, "tmsi": phone.tmsi, **change})
    setup = link.service(other, masked=True)
    assert setup.supplied() is None
    assert setup.events("skipped")


@pytest.mark.parametrize("other", [Path(core="10.0.0.200"), Path(vlans=(7,))], ids=["node", "vlan"])
def test_temporary_identities_belong_to_their_core(system, wire, other):
    here, there = system(wire), system(wire, other, core={"MME_GROUP": b"\0\x09", "REGION": 9})
    here.register(first := Phone())
    there.register(second := Phone(), tmsi=first.tmsi)
    assert here.service(first).supplied() == first.capability
    assert there.service(second).supplied() == second.capability

    here.register(only_here := Phone())
    assert there.service(Phone(tmsi=only_here.tmsi)).supplied() is None


def test_the_same_whole_guti_from_two_addresses(system, wire):
    """They may be one core node, which has then given it to another phone."""
    here, there = system(wire), system(wire, Path(core="10.0.0.200"))
    here.register(first := Phone())
    there.register(second := Phone(), tmsi=first.tmsi)
    assert here.service(second).supplied() != first.capability
    assert there.service(second).supplied() == second.capability


@pytest.mark.parametrize("claim", ["IMSI", "GUTI", "service request", "update"])
@pytest.mark.parametrize("ending", ["reject", "release", "nothing"])
def test_a_claim_that_the_core_never_accepts(link, claim, ending):
    link.register(victim := Phone(paging=octets(8)))
    forger = Phone(imsi=victim.imsi, tmsi=victim.tmsi, paging=octets(8))
    if claim == "service request":
        ue = link.request_service(forger)
    elif claim == "update":
        ue = link.update(forger)
    else:
        ue = link.connect(forger, link.nas.register(forger, by_guti=claim == "GUTI"))
    ue.report()
    if ending == "reject":
        ue.downlink(link.nas.reject())
    if ending != "nothing":
        ue.release()
    assert link.page(victim).added().get(link.PAGING) != link.paging_value(forger.paging)
    assert link.service(victim).supplied() in (None, victim.capability)


def test_an_emergency_attach_proves_nothing(link):
    link.register(victim := Phone())
    forger = Phone(imsi=victim.imsi)
    ue = link.register(forger, nas=link.nas.register(forger, emergency=True))
    assert link.service(victim).supplied() in (None, victim.capability)
    assert [event["imsi"] for event in ue.reported.events("learned")] == [None]


def identified(link, phone, requested):
    """An attach by a GUTI that nobody knows, with an Identity Response."""
    ue = link.connect(phone, link.nas.register(phone, by_guti=True))
    if requested:
        ue.downlink(link.nas.identity_request())
    ue.uplink(link.nas.identity_response(phone))
    ue.secure()
    ue.accept()
    ue.report()
    ue.release()
    return [event["imsi"] for event in ue.reported.events("learned")]


def test_an_identity_response_names_the_subscriber(link):
    link.register(old := Phone())
    new = Phone(imsi=old.imsi, tmsi=0xC0FFEE00)
    assert identified(link, new, requested=True) == [new.imsi]
    assert link.service(new).supplied() == new.capability
    assert link.service(old).supplied() != old.capability


def test_an_identity_response_that_was_not_requested_names_nobody(link):
    link.register(victim := Phone())
    assert identified(link, Phone(imsi=victim.imsi, tmsi=0xC0FFEE00), requested=False) == [None]
    assert link.service(victim).supplied() in (None, victim.capability)


def test_a_stolen_guti_followed_by_the_forgers_own_imsi(link):
    link.register(victim := Phone())
    forger = Phone(tmsi=victim.tmsi)
    assert identified(link, forger, requested=True) == [forger.imsi]
    assert link.service(victim).supplied() in (None, victim.capability)
    assert link.service(forger).supplied() == forger.capability


def test_a_concealed_suci_is_followed_by_its_guti(wire):
    link, phone = N2(wire), Phone()
    ue = link.register(phone, nas=link.nas.register(phone, concealed=True))
    assert link.service(phone).supplied() == phone.capability
    assert [event["imsi"] for event in ue.reported.events("learned")] == [None]


@pytest.mark.parametrize("imsi", ["00101123456789", "001010000001", "001019999999999"])
def test_imsi_lengths(link, imsi):
    ue = link.register(Phone(imsi=imsi))
    assert [event["imsi"] for event in ue.reported.events("learned")] == [imsi]


def test_a_capability_with_no_identity_is_still_learned(link):
    ue = link.connect(Phone(), b"\x00")
    (event,) = ue.report().events("learned")
    assert (event["imsi"], event["capability"]) == (None, ue.phone.capability.hex())


def test_the_cores_messages_are_not_believed_from_the_ran_port(appliance):
    link = S1(appliance)
    link.register(victim := Phone())
    forger = Phone(tmsi=victim.tmsi)
    ue = link.request_service(forger)
    forged = link.prepare(
        CORE, "InitialContextSetupRequest", ue.setup_ies(capability=forger.capability)
    )
    appliance.send(RAN, *link.sctp.frames(CORE, *forged.chunks))
    ue.report()
    ue.release()
    assert link.service(victim).supplied() in (None, victim.capability)
