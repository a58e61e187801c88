"""Every message that can carry a capability is filled, whatever the core's fault."""

import dataclasses

import pytest
from kit import CORE, N2, RAN, S1, Path, Phone, octets
from kit.link import Connection

pytestmark = pytest.mark.parametrize("replay_workers", [1, 4])
ESTABLISHMENT = "ConnectionEstablishmentIndication"


@pytest.fixture
def narrow(system, wire):
    return system(wire, nb_iot=True)


def masked(link, phone):
    return {link.MASKED_IMEISV: phone.masked_imeisv}


def attach_without_a_context(link, phone):
    """Control plane CIoT: the accept travels in DOWNLINK NAS TRANSPORT (TS 23.401 5.3.4B)."""
    ue = link.connect(phone, link.nas.register(phone))
    ue.secure()
    phone.tmsi = 0xC200_0000 + ue.ran_id
    accept = link.nas.protect(phone, link.nas.accept(phone))
    ue.accept = ue.downlink(accept, masked(link, phone) | {link.REPORT_REQUEST: "requested"})
    ue.report()
    ue.uplink(link.nas.protect(phone, link.nas.complete()))
    ue.release()
    return ue


def send_data(link, phone):
    return link.connect(phone, link.nas.control_plane_service(phone), named=True)


def sensor(link, ciphered):
    """Under ciphering its TMSI first shows in its first data, after which it reports again."""
    attach_without_a_context(link, phone := Phone(capability=octets(20), ciphered=ciphered))
    if ciphered:
        ue = send_data(link, phone)
        ue.send(CORE, ESTABLISHMENT, masked(link, phone))
        ue.report()
        ue.release()
    return phone


def service_accept(ue, ies=None):
    nas = ue.link.nas.protect(ue.phone, ue.link.nas.service_accept())
    return ue.downlink(nas, masked(ue.link, ue.phone) | (ies or {}))


@pytest.mark.parametrize("ciphered", [False, True], ids=["clear", "ciphered"])
class TestControlPlaneOnly:
    def test_connection_establishment_indication(self, narrow, ciphered):
        phone, sent = sensor(narrow, ciphered), []
        for _ in range(2):
            ue = send_data(narrow, phone)
            sent.append(ue.send(CORE, ESTABLISHMENT, masked(narrow, phone)))
            ue.release()
        assert [one.added() for one in sent] == [{narrow.CAPABILITY: phone.capability}] * 2

    def test_the_first_downlink_nas_transport(self, narrow, ciphered):
        ue = send_data(narrow, phone := sensor(narrow, ciphered))
        first, second = service_accept(ue), service_accept(ue)
        assert first.added() == {narrow.CAPABILITY: phone.capability}
        assert second.added() == {}

    def test_left_alone_where_the_core_asks_for_a_report(self, narrow, ciphered):
        ue = send_data(narrow, sensor(narrow, ciphered))
        assert service_accept(ue, {narrow.REPORT_REQUEST: "requested"}).miss() == "report_requested"

    def test_ue_information_transfer(self, narrow, ciphered):
        phone = sensor(narrow, ciphered)
        identity = {narrow.S_TMSI: narrow.s_tmsi(phone)}
        narrow.send(RAN, "RetrieveUEInformation", identity)
        own = narrow.send(CORE, "UEInformationTransfer", identity | masked(narrow, phone))
        other = narrow.send(CORE, "UEInformationTransfer", identity | masked(narrow, Phone()))
        assert other.miss() == "imeisv_differs"
        # It comes before any NAS message, so under ciphering nothing shows a gap or its absence.
        assert own.supplied() in ((None, phone.capability) if ciphered else (phone.capability,))

    def test_nothing_is_supplied_before_the_core_accepts_the_phone(self, narrow, ciphered):
        forger = dataclasses.replace(sensor(narrow, ciphered), capability=octets(20))
        assert send_data(narrow, forger).downlink(narrow.nas.identity_request()).added() == {}


def test_an_attach_without_a_context_is_not_filled(narrow):
    phone = sensor(narrow, ciphered=False)
    attach_without_a_context(narrow, phone)
    assert narrow.wire.unchanged()


def test_downlink_nas_on_an_ordinary_connection_is_left_alone(link):
    ue = link.request_service(link.known())
    before = service_accept(ue)
    ue.context_setup(masked=True)
    assert before.added() == service_accept(ue).added() == {}


def assistance(link, paging=None):
    """Core Network Assistance Information for RRC INACTIVE."""
    value = {
        "uEIdentityIndexValue": ("indexLength10", (5, 10)),
        "periodicRegistrationUpdateTimer": (0x21, 8),
        "tAIListForInactive": [{"tAI": link.tai()}],
    }
    extensions = [(282, "MicoAllPLMN", "true")]
    if paging:
        extensions.insert(0, (118, "UERadioCapabilityForPaging", link.paging_value(paging)))
    return value, [
        {"id": id_, "criticality": "ignore", "extensionValue": (name, content)}
        for id_, name, content in extensions
    ]


@pytest.mark.parametrize("core_has_the_rest", [False, True])
def test_the_paging_capability_in_an_n2_context_setup(wire, core_has_the_rest):
    link = N2(wire)
    phone = link.known(paging=octets(8))
    ies = link.service(
        phone, masked=True, capability=phone.capability if core_has_the_rest else None
    ).ies()
    assert ies[link.CAPABILITY] == phone.capability
    assert ies[link.PAGING] == link.paging_value(phone.paging)


@pytest.mark.parametrize("extended", [False, True])
def test_the_paging_capability_in_the_assistance_information(wire, extended):
    link = N2(wire)
    phone = link.known(paging=octets(8))
    value, others = assistance(link)
    sent = value | ({"iE-Extensions": others} if extended else {})
    extensions = assistance(link, phone.paging)[1][: 1 + extended]
    setup = link.service(phone, masked=True, ies={18: sent})
    assert setup.ies()[18] == value | {"iE-Extensions": extensions}


def test_a_core_that_stops_keeping_a_capability_is_served_after_one_miss(link):
    phone = link.known()
    link.service(phone, masked=True, capability=phone.capability)
    phone.capability = octets(3000)
    omission = link.service(phone, masked=True, report=True)
    later = [link.service(phone, masked=True) for _ in range(3)]
    assert omission.miss() == "core_omitted"
    assert [setup.supplied() for setup in later] == [phone.capability] * 3


def test_a_core_that_keeps_it_again_is_believed_again(link):
    phone = link.known()
    for _ in range(2):
        link.service(phone, masked=True, capability=phone.capability)
        omission = link.service(phone, masked=True, report=True)
        assert omission.miss() == "core_omitted"


@pytest.mark.parametrize("message", ["context setup", "match"])
def test_a_truncated_capability_is_replaced_by_the_whole(link, message):
    phone, sent = link.known(capability=octets(3000)), []
    start = {link.CAPABILITY: phone.capability[:1024]}
    for _ in range(2):
        ue = link.request_service(phone)
        sent.append(ue.context_setup(masked=True, ies=start))
        if message == "match":
            sent[-1] = ue.match(start)
        ue.release()
    for one in sent:
        assert one.ies() == link.codec.decode(one.pdu)[1] | {link.CAPABILITY: phone.capability}


def test_a_truncated_capability_in_several_chunks_is_counted(link):
    phone = link.known(capability=octets(9000))
    setup = link.service(phone, masked=True, capability=phone.capability[:4096])
    assert setup.miss() in ("cut_off", "fragmented")
    whole = link.service(phone, masked=True, capability=phone.capability[:1000])
    assert whole.ies()[link.CAPABILITY] == phone.capability


def test_a_truncated_capability_of_a_phone_in_doubt_stays(link):
    """The whole one may have changed behind the part that the core keeps."""
    phone = link.known(capability=octets(3000))
    phone.count += 2
    assert link.service(phone, masked=True, capability=phone.capability[:1024]).miss()
    assert link.service(phone, masked=True, capability=phone.capability[:1024]).added() == {}


@pytest.mark.parametrize("known_by", ["configuration", "served identities"])
@pytest.mark.parametrize("host", [101, 102, 103])
def test_a_core_that_answers_on_a_second_association(link, system, wire, host, known_by):
    """TS 23.502 4.2.7.2.1."""
    if known_by == "configuration":
        wire.configure(network=[{"name": "core", "addresses": ["10.0.0.0/24"]}])
    second = system(wire, Path(core=f"10.0.0.{host}"), start=known_by != "configuration")
    if known_by == "configuration":
        second.sctp.handshake()
    phone, setups = link.known(), []
    for _ in range(2):
        ue = Connection(second, phone, link.request_service(phone).ran_id)
        setups.append(ue.context_setup(masked=True))
        ue.reallocate()
        ue.release()
    assert [setup.supplied() for setup in setups] == [phone.capability] * 2


@pytest.mark.parametrize("handshake_seen", [False, True])
def test_one_vlan_each_way(system, wire, handshake_seen):
    link = system(wire, start=False)
    paths, send = {RAN: Path(vlans=(10,)), CORE: Path(vlans=(20,))}, link.sctp.send
    link.sctp.send = lambda side, *chunks, **more: send(side, *chunks, path=paths[side], **more)
    if handshake_seen:
        link.sctp.handshake()
    link.register(Phone())
    link.sctp.sack(RAN)
    link.sctp.sack(CORE)
    phone = link.known()
    assert link.service(phone, masked=True).supplied() == phone.capability


def test_an_inner_security_header_under_null_ciphering(link):
    ue = link.connect(phone := Phone(), link.nas.register(phone))
    ue.secure()
    phone.tmsi, header = 0xC300_0001, link.nas.header(2)
    inner = header + link.nas.accept(phone)[len(header) :]
    ue.context_setup(nas=link.nas.protect(phone, inner))
    ue.report()
    ue.release()
    assert link.service(phone).supplied() == phone.capability


def test_each_message_that_leaves_without_it_has_a_reason(wire):
    link = S1(wire)
    phone, stranger = link.known(), Phone(tmsi=1, ciphered=True)
    ue = send_data(link, stranger)
    sent = [link.page(phone), link.page(stranger), link.service(stranger), ue.match()]
    sent.append(send_data(link, stranger).send(CORE, ESTABLISHMENT))
    sent.append(link.send(CORE, "UEInformationTransfer", {link.S_TMSI: link.s_tmsi(stranger)}))
    assert all(one.miss() for one in sent)
