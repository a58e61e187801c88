"""When a capability is kept, replaced and deleted: TS 23.401 5.11.2 and TS 23.501 5.4.4.1."""

import pytest
from kit import N2, RAN, S1, Path, Phone, octets


def deleted(sent_after, kind):
    return [
        e
        for e in sent_after.link.wire.events("deleted", kind=kind)
        if e["frame"] >= sent_after.frame
    ]


def test_kept_through_idle(link):
    ue = link.register(phone := Phone())
    link.wire.wait(3600)
    setups = [link.service(phone) for _ in range(3)]
    assert [setup.supplied() for setup in setups] == [phone.capability] * 3

    expected = {"interface": link.INTERFACE, "imsi": phone.imsi, "kind": link.KIND}
    expected["capability"] = phone.capability.hex()
    for (event,) in ue.reported.events("learned"), setups[0].events("enriched"):
        assert event.items() >= expected.items()


@pytest.mark.parametrize("periodic", [False, True])
def test_kept_through_an_ordinary_update(link, periodic):
    link.register(phone := Phone())
    ue = link.update(phone, periodic=periodic)
    assert ue.context_setup().supplied() == phone.capability
    assert link.wire.events("deleted") == []


@pytest.mark.parametrize("procedure", ["by IMSI", "by GUTI", "capability update"])
def test_deleted_with_its_paging_part_and_not_supplied_meanwhile(link, procedure):
    link.register(phone := Phone(paging=octets(8)))
    if procedure == "capability update":
        ue = link.update(phone, capability_update=True)
    else:
        ue = link.connect(phone, link.nas.register(phone, by_guti=procedure == "by GUTI"))
    ue.secure()
    during = [ue.match(), ue.accept()]
    ue.release()
    after = [link.page(phone), link.service(phone)]
    assert [sent.added() for sent in during + after] == [{}] * 4
    assert [event["imsi"] for event in deleted(ue.initial, link.KIND)] == [phone.imsi]


def test_supplied_again_once_reported_after_a_capability_update(link):
    link.register(phone := Phone())
    ue = link.update(phone, capability_update=True)
    ue.context_setup()
    phone.capability = octets(300)
    ue.report()
    ue.release()
    assert link.service(phone).supplied() == phone.capability


def test_capability_update_while_connected(link):
    """TS 23.401 5.11.2 NOTE 3: no context setup follows, and it stays deleted."""
    ue = link.register(phone := Phone(), release=False)
    ue.uplink(link.nas.update(phone, capability_update=True))
    ue.downlink(link.nas.protect(phone, link.nas.update_accept(phone)))
    ue.release()
    assert link.service(phone).supplied() is None


def test_none_in_an_attachs_context_setup_even_if_reported_before_it(wire):
    link, phone = S1(wire), Phone()
    ue = link.connect(phone, link.nas.register(phone))
    ue.secure()
    ue.report()
    during = [ue.match(), ue.accept()]
    ue.release()
    assert [sent.added() for sent in during] == [{}, {}]
    assert link.service(phone).supplied() == phone.capability


def test_eps_detach_keeps_the_record_until_the_next_attach(wire):
    link = S1(wire)
    ue = link.register(phone := Phone(), release=False)
    ue.uplink(link.nas.deregister(phone))
    ue.downlink(link.nas.protect(phone, link.nas.deregister_accept()))
    ue.release()
    assert wire.events("deleted") == []
    assert link.register(phone, report=False).setup.supplied() is None
    assert len(wire.events("deleted", kind="eps")) == 1


@pytest.mark.parametrize("how", ["connected", "idle", "switch off", "by the network"])
def test_5gs_deregistration_deletes(wire, how):
    link = N2(wire)
    ue = link.register(phone := Phone(), release=how in ("idle", "switch off"))
    if how == "by the network":
        ue.downlink(link.nas.protect(phone, link.nas.deregister_by_network()))
    elif how == "connected":
        ue.uplink(link.nas.deregister(phone))
    else:
        ue = link.connect(phone, link.nas.deregister(phone), named=True)
    if how in ("connected", "idle"):
        ue.downlink(link.nas.protect(phone, link.nas.deregister_accept()))
    ue.release()
    assert link.service(phone).supplied() is None
    assert [event["imsi"] for event in wire.events("deleted", kind="5gs")] == [phone.imsi]


def test_5gs_first_registration_after_an_epc_attach_deletes(wire):
    link = N2(wire)
    link.register(phone := Phone())
    ue = link.update(phone, from_epc=True)
    during = ue.context_setup()
    ue.release()
    assert during.supplied() is link.service(phone).supplied() is None
    assert deleted(ue.initial, "5gs")


def test_5gs_unreadable_mobility_registration_deletes(wire):
    link, phone = N2(wire), Phone()
    ue = link.register(phone, masked=True, release=False)
    phone.ciphered = True
    ue.secure()
    ue.release()
    assert link.service(phone, masked=True).supplied() == phone.capability
    ue = link.update(phone)
    assert ue.context_setup(masked=True).supplied() is None
    assert deleted(ue.initial, "5gs")


def test_5gs_update_flag_in_security_mode_complete(wire):
    """TS 24.501 4.4.6: without a security context, the whole request comes only there."""
    link, nas = N2(wire), N2.nas
    link.register(phone := Phone())
    ue = link.connect(phone, nas.request(phone, nas.MOBILITY, nas.guti(phone)), named=True)
    ue.downlink(nas.security_mode_command(phone))
    whole = nas.request(phone, nas.MOBILITY, nas.guti(phone), **{"5GSUpdateType": b"\x02"})
    ue.uplink(nas.protect(phone, nas.security_mode_complete(whole), header=4))
    assert ue.context_setup().supplied() is None


@pytest.mark.parametrize(("kind", "kept"), [(0, False), (2, True), (3, True), (7, False)])
def test_5gs_registration_types(wire, kind, kept):
    """TS 24.501 9.11.3.7: an unused value counts as an initial registration."""
    link, nas = N2(wire), N2.nas
    link.register(phone := Phone())
    ue = link.connect(phone, nas.protect(phone, nas.request(phone, kind, nas.guti(phone)), 1))
    assert ue.context_setup().supplied() == (phone.capability if kept else None)


def test_5gs_kept_through_amf_reselection(wire):
    wire.configure(network=[{"name": "pool", "addresses": ["10.0.0.100", "10.0.0.101"]}])
    first, second = N2(wire), N2(wire, Path(core="10.0.0.101"))
    first.register(phone := Phone())
    ue = second.update(phone)
    setup = ue.accept()
    ue.release()
    assert setup.supplied() == second.service(phone).supplied() == phone.capability


def test_nothing_crosses_between_the_systems(wire):
    s1, n2 = S1(wire), N2(wire)
    on_s1 = Phone()
    on_n2 = Phone(imsi=on_s1.imsi, imeisv=on_s1.imeisv)
    s1.register(on_s1, masked=True)
    n2.register(on_n2, tmsi=on_s1.tmsi, report=False, masked=True)
    assert n2.service(on_n2, masked=True).supplied() is None

    n2.register(on_n2, masked=True)
    s1.register(on_s1, report=False, masked=True)
    assert s1.service(on_s1, masked=True).supplied() is None
    assert n2.service(on_n2, masked=True).supplied() == on_n2.capability


@pytest.mark.parametrize("known_from", ["setup", "configuration"])
def test_nb_iot_has_its_own_copy(system, wire, known_from):
    if known_from == "configuration":
        wire.configure(learn={"nb_iot_tacs": [9]})
    wide = system(wire)
    narrow = system(wire, Path(ran="10.0.0.2"), nb_iot=True, start=known_from == "setup")
    wide.register(phone := Phone())
    wideband, narrowband = phone.capability, octets(12)

    ue = narrow.request_service(phone)
    assert ue.context_setup().supplied() is None
    ue.report({system.CAPABILITY: narrowband})
    ue.release()
    assert narrow.service(phone).supplied() == narrowband
    assert wide.service(phone).supplied() == wideband
    assert wire.learned(f"{system.KIND}-nb-iot") == [narrowband]

    # The SIM may now be in another phone, so an attach deletes both.
    wide.register(phone, report=False)
    assert narrow.service(phone).supplied() is None


def test_an_indication_replaces_the_old_capability(link):
    ue = link.register(phone := Phone(paging=octets(8)), release=False)
    phone.capability, phone.paging = octets(len(phone.capability)), octets(9)
    ue.report()
    ue.release()
    assert link.page(phone).added() == {link.PAGING: link.paging_value(phone.paging)}
    assert link.service(phone).supplied() == phone.capability


def test_an_unchanged_capability_is_learned_again_but_a_retransmission_is_not(link):
    ue = link.register(phone := Phone(), release=False)
    link.sctp.send(RAN, *ue.report().chunks)
    assert link.wire.learned(link.KIND) == [phone.capability] * 2


def test_the_other_format_is_kept_apart(link):
    ue = link.register(phone := Phone(), report=False, release=False)
    ue.report({link.OTHER_FORMAT: (other := octets(90))})
    ue.release()
    assert link.service(phone).added() == {link.CAPABILITY: phone.capability}
    assert [e["capability"] for e in ue.reported.events("learned")] == [
        phone.capability.hex(),
        other.hex(),
    ]


def test_5gs_paging_parts_are_replaced_one_by_one(wire):
    """TS 38.413 8.14.1.2: each replaces the corresponding information."""
    link, nr, eutra = (
        N2(wire),
        "uERadioCapabilityForPagingOfNR",
        "uERadioCapabilityForPagingOfEUTRA",
    )
    ue = link.register(phone := Phone(paging={nr: octets(5), eutra: octets(6)}), release=False)
    ue.report({link.PAGING: {nr: (newer := octets(7))}})
    ue.release()
    assert link.page(phone).added() == {link.PAGING: {nr: newer, eutra: phone.paging[eutra]}}


@pytest.mark.parametrize("message", ["context setup", "match", "downlink NAS"])
def test_learned_from_the_core(link, message):
    link.register(phone := Phone())
    ue, told = link.request_service(phone), {link.CAPABILITY: octets(150)}
    sent = {
        "context setup": lambda: ue.context_setup(ies=told),
        "match": lambda: ue.match(told),
        "downlink NAS": lambda: ue.downlink(link.nas.identity_request(), told),
    }[message]()
    assert link.wire.learned(link.KIND, frame=sent.frame) == list(told.values())
    assert link.wire.unchanged()


def test_an_omission_by_a_core_that_supplied_it_before_deletes(link):
    link.register(phone := Phone())
    link.service(phone, capability=phone.capability)
    omission = link.service(phone)
    assert omission.supplied() is link.service(phone).supplied() is None
    assert omission.events("deleted")


def test_quiet_records_expire(link):
    link.register(quiet := Phone())
    link.register(busy := Phone())
    for _ in range(12):
        link.wire.wait(5 * 3600)
        link.service(busy)
    assert link.service(busy).supplied() == busy.capability
    assert link.service(quiet).supplied() is None
