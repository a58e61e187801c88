"""`capcache audit`: its figures, the faults that it finds, its page, and a running tap's report."""

import json
import re
from collections import Counter

import pytest
from kit import CORE, N2, RAN, S1, Gb, Path, Phone, Recording, octets, wait_for
from kit.api import SOCKET
from kit.browser import MARKUP
from kit.decoding import dissect, shown
from kit.gb import CAUSE, NO_CAPABILITY, OK, STATUS, TLLI_UNKNOWN, tlv, update, update_ack
from kit.phone import Tunnel
from kit.recording import write_pcap
from kit.tools import CAPCACHE, ROOT, capcache, run

# Made with pycrate: LTE bands 3 and 20, in RRC transactions 0 and 1.
LTE = [bytes.fromhex(f"00{start}0100a0580001089810381c0000") for start in ("68", "6a")]
PDU_IN_ERROR = 0x15


def audit(*arguments, **options):
    return json.loads(capcache("audit", "--json", *arguments, **options).stdout)


def totals(wire):
    return audit(wire.save())["totals"]


def faults(figures):
    """The frames of each fault."""
    return {f["fault"]: [e["frame"] for e in f["examples"]] for f in figures["findings"]}


def causes(reasons):
    return {cause["reason"]: cause["count"] for cause in reasons}


def call(link, phone, *, enquiry=None, **setup):
    """A service request. With `enquiry`, the RAN reports the capability that many seconds later."""
    ue = link.request_service(phone)
    sent = ue.context_setup(respond=False, **setup)
    if enquiry is not None:
        link.wire.wait(enquiry)
        ue.report()
    ue.send(RAN, "InitialContextSetupResponse", link.context_response_ies())
    ue.release()
    return sent.frame


def test_a_core_that_keeps_nothing(link, wire):
    link.register(phone := Phone(capability=octets(700)))
    frames = [call(link, phone, enquiry=seconds) for seconds in (0.039, 0.059)]
    call(link, Phone(tmsi=0xC0FFEE00), enquiry=0.02)

    found = totals(wire)
    assert (found["setups"], found["setups_without_capability"]) == (4, 4)
    assert found["setups_filled"] == len(wire.events("enriched")) == 2
    assert causes(found["setups_not_filled"]) == {"procedure_forbids": 1, "unknown_subscriber": 1}
    saving = [found["enquiries"][key] for key in ("seen", "saved", "octets_saved")]
    assert (saving, found["enquiries"]["milliseconds_saved"]) == ([4, 2, 1600 - 200], 100)
    assert found["enquiries"]["saved_unverified"] == 2
    assert faults(found) == {"keeps_none": frames}
    assert found["need"] == "yes"
    assert "fill 2 of 4 setups (50%) and save 2 radio enquiries" in found["verdict"]


def test_a_core_that_keeps_everything_does_not_need_capcache(link, wire):
    link.register(phone := Phone())
    call(link, phone, capability=phone.capability)
    found = totals(wire)
    assert (found["need"], found["findings"], found["setups_without_capability"]) == ("no", [], 1)
    assert "does not need capcache" in capcache("audit", wire.save()).stdout.splitlines()[0]


def test_attaches_alone_give_no_verdict(link, wire):
    link.register(Phone())
    assert (totals(wire)["need"], totals(wire)["findings"]) == ("unknown", [])


def test_many_setups_of_strangers_without_the_capability_give_no_verdict(link, wire):
    link.register(phone := Phone())
    for number in range(10):
        call(link, phone, capability=phone.capability)
        call(link, Phone(tmsi=0xC0FFEE00 + number))
    assert totals(wire)["need"] == "unknown"


def test_a_size_limit(link, wire):
    phones = {size: Phone(capability=octets(size)) for size in (3000, 300, 900, 1100)}
    frames = []
    for size, phone in phones.items():
        link.register(phone)
        frames.append(call(link, phone, capability=phone.capability if size < 1000 else None))
    found = totals(wire)
    assert faults(found) == {"size_limit": [frames[0], frames[3]]}
    assert [found["findings"][0][key] for key in ("longest_sent", "shortest_omitted")] == [
        900,
        1100,
    ]
    assert (found["setups_filled"], found["setups_needing_fragments"]) == (2, 1)
    sizes = {row["value"]: row["count"] for row in found["capabilities"]["sizes"] if row["count"]}
    assert sizes == {"512": 2, "1024": 2, "2048": 1, "4096": 1}


def test_omissions_below_what_is_sent_are_no_size_limit(link, wire):
    link.register(short := Phone(capability=octets(100)))
    link.register(long := Phone(capability=octets(900)))
    frame = call(link, short)
    call(link, long, capability=long.capability)
    assert faults(totals(wire)) == {"omits": [frame]}


def test_a_core_that_truncates(link, wire):
    link.register(phone := Phone(capability=octets(900)))
    frame = call(link, phone, capability=phone.capability[:512], enquiry=0.03)
    found = totals(wire)
    assert faults(found) == {"truncates": [frame]}
    assert "to 512 octets" in found["findings"][0]["text"]
    assert (found["setups_repaired"], found["setups_filled"]) == (1, 0)
    assert (found["enquiries"]["saved"], found["need"]) == (1, "yes")


def test_a_core_that_ignores_the_paging_part(link, wire):
    link.register(phone := Phone(paging=octets(20)))
    link.register(without := Phone())
    frame = link.page(phone).frame
    link.page(without)
    found = totals(wire)
    assert [found[key] for key in ("pages", "pages_without_capability", "pages_filled")] == [
        2,
        2,
        1,
    ]
    assert faults(found) == {"ignores_paging_part": [frame]}


def test_a_superseded_capability_and_one_during_an_attach(link, wire):
    link.register(phone := Phone())
    old, phone.capability = phone.capability, octets(200)
    call(link, phone, capability=old, enquiry=0.01)
    stale = call(link, phone, capability=old)
    attach = link.register(phone, capability=old).setup.frame
    assert faults(totals(wire)) == {"sends_superseded": [stale], "sends_during_attach": [attach]}


def test_another_rrc_transaction_is_not_another_capability(wire):
    link = S1(wire)
    link.register(phone := Phone(capability=LTE[0]), masked=True)
    call(link, phone, capability=LTE[1])
    found = totals(wire)
    assert found["findings"] == []
    seen = found["capabilities"]
    assert seen["bands"] == [{"value": "b3", "count": 2}, {"value": "b20", "count": 2}]
    assert seen["device_types"] == [{"value": phone.imeisv[:8], "count": 1}]


def test_no_saving_is_claimed_where_a_radio_node_enquires_anyway(system, wire):
    for host, anyway in (1, True), (2, False):
        link = system(wire, Path(ran=f"10.0.0.{host}"))
        link.register(small := Phone(capability=octets(100)))
        link.register(large := Phone(capability=octets(1000)))
        call(link, small, capability=small.capability, enquiry=0.02 if anyway else None)
        call(link, large, enquiry=0.02)
        if anyway:
            assert "save no enquiry" in totals(wire)["verdict"]
    enquiries = totals(wire)["enquiries"]
    keys = "radio_nodes", "radio_nodes_enquiring_anyway", "saved", "not_saved", "saved_unverified"
    assert [enquiries[key] for key in keys] == [2, 1, 1, 1, 0]
    assert "enquire even when given" in capcache("audit", wire.save()).stdout


def test_ciphering_masked_imeisv_and_tunnels(link, wire):
    link.register(phone := Phone(ciphered=True, tunnels=[Tunnel()]), masked=True)
    call(link, phone, masked=True)
    call(link, phone, masked=True)
    link.register(plain := Phone(tunnels=[Tunnel()]))
    plain.tunnels = [Tunnel()]
    call(link, plain)
    keys = (
        "setups",
        "setups_ciphered",
        "setups_in_clear",
        "setups_with_masked_imeisv",
        "tunnels_kept",
        "tunnels_changed",
    )
    assert [totals(wire)[key] for key in keys] == [5, 1, 1, 3, 1, 1]


@pytest.mark.parametrize("cause", [OK, TLLI_UNKNOWN, NO_CAPABILITY, "status", "silence"])
def test_an_sgsn_and_ra_capability_update(wire, cause):
    gb = Gb(wire)
    gb.attach(phone := Phone())
    asked = gb.ask(phone.tmsi)
    frame = asked.frame
    if cause == "status":
        request = tlv(PDU_IN_ERROR, update(asked.tlli, asked.tag))
        frame = gb.send(CORE, bytes([STATUS]) + tlv(CAUSE, b"\x27") + request)
    elif cause != "silence":
        known = (phone.imsi, phone.gprs) if cause == OK else ()
        frame = gb.send(CORE, update_ack(asked.tlli, asked.tag, cause, *known))
    wire.wait(10)
    gb.attach(Phone())

    found = totals(wire)
    counts = [found[key] for key in ("gb_requests", "gb_answered_by_core", "gb_answered")]
    assert counts == [1, cause == OK, 1]
    assert found["need"] == ("no" if cause == OK else "yes")
    if cause != "silence":
        assert faults(found) == ({} if cause == OK else {"refuses_capability_update": [frame]})


def network(wire):
    """An MME with a size limit, an AMF that is sound, and an SGSN. Gives the phones."""
    s1, n2 = S1(wire), N2(wire, Path(core="10.0.0.200"))
    small, large, other = Phone(capability=LTE[0]), Phone(capability=octets(1200)), Phone()
    for link, phone in (s1, small), (s1, large), (n2, other):
        link.register(phone, masked=True)
        ue = link.request_service(phone)
        ue.context_setup(capability=None if phone is large else phone.capability, masked=True)
        if phone is large:
            ue.report()
        ue.release()
    gb = Gb(wire, Path(core="10.0.0.50"))
    gb.attach(small)
    asked = gb.ask(small.tmsi)
    gb.send(CORE, update_ack(asked.tlli, asked.tag, NO_CAPABILITY))
    return small, large, other


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    wire = Recording(tmp_path_factory.mktemp("mixed"))
    return wire, network(wire)


def test_each_core_node_has_its_own_figures_and_verdict(mixed):
    report = audit(mixed[0].save())
    nodes = {node["address"]: (node["interface"], node["need"]) for node in report["nodes"]}
    assert nodes == {
        "10.0.0.100": ("s1", "yes"),
        "10.0.0.200": ("n2", "no"),
        "10.0.0.50": ("gb", "yes"),
    }
    for key, value in report["totals"].items():
        if isinstance(value, int):
            assert value == sum(node[key] for node in report["nodes"]), key
    lines = capcache("audit", mixed[0].save()).stdout.splitlines()
    assert len(lines) <= 30
    assert max(map(len, lines)) <= 100


def test_examples_name_their_file_and_no_imsi_unless_asked(mixed, tmp_path):
    wire, phones = mixed
    whole = audit(wire.save())["totals"]
    [frame] = faults(whole)["size_limit"]
    names = f"trace-{phones[1].imsi}.pcap", "start.pcap"
    parts = wire.packets[frame - 2 :], wire.packets[: frame - 2]
    files = [write_pcap(tmp_path / name, part) for name, part in zip(names, parts, strict=True)]
    [example] = audit(*files)["totals"]["findings"][0]["examples"]
    assert (example["file"], example["frame"]) == (0, 2)

    for form in [], ["--json"], ["--html", "-"]:
        assert not re.search(r"00101\d{10}", capcache("audit", *files, *form).stdout)
        assert phones[1].imsi in capcache("audit", wire.save(), *form, "--imsi").stdout


def test_html_never_overwrites_a_capture(mixed):
    before = (file := mixed[0].save()).read_bytes()
    for arguments in [file], [file, file]:
        done = capcache("audit", "--html", *arguments, check=False)
        assert (done.returncode, "is a capture" in done.stderr) == (2, True)
    assert file.read_bytes() == before


def test_the_page_shows_outside_text_as_text_and_fetches_nothing(mixed, browser, tmp_path):
    wire, _ = mixed
    # A name with a slash is a path.
    (file := tmp_path / MARKUP).parent.mkdir(parents=True)
    write_pcap(file, wire.packets[4:]).write_bytes(file.read_bytes() + b"damage")
    first = write_pcap(tmp_path / "first", wire.packets[:4])
    report = audit(first, file, "--html", page := tmp_path / "audit.html")

    browser.open(page.as_uri())
    browser.click("details summary")
    browser.wait_text("Context setups", "details")
    browser.look("audit")
    assert browser.requests == [("GET", page.as_uri())]
    assert browser.text(".banner") == report["verdict"]
    for part in ".aside", ".banner.warn", "table":
        assert MARKUP in browser.text(part), part
    [frame] = faults(report["totals"])["size_limit"]
    assert f"frame.number in {{{frame}}}" in browser.texts("code")
    assert browser.texts(".tile .value")[:2] == ["4", "1"]


def test_the_page_of_an_empty_capture_says_why(browser, tmp_path):
    capcache("audit", write_pcap(tmp_path / "empty", []), "--html", page := tmp_path / "audit.html")
    browser.open(page.as_uri())
    browser.look("audit-empty")
    assert "No verdict" in browser.text(".banner")
    assert "nothing to read" in browser.text()


def timeless(figures):
    """Without what a live port numbers and times in its own way."""
    figures["enquiries"].pop("milliseconds_saved")
    for finding in figures["findings"]:
        finding["examples"] = len(finding["examples"])
    return figures


def test_a_running_tap_gives_the_same_report(mixed, new_appliance, browser):
    wire, _ = mixed
    expected = audit(wire.save())
    tap = new_appliance(mode="tap", api=SOCKET).start()
    wait_for(lambda: tap.http("GET", "/readyz")[0] == 200)
    for _, frame in wire.packets:
        tap.send(RAN, frame)
    wait_for(lambda: len(audit(cwd=tap.folder)["totals"]["findings"]) == 2)

    report = audit("--config", tap.config, "--html", page := tap.folder / "audit.html")
    assert timeless(report["totals"]) == timeless(expected["totals"])
    assert list(map(timeless, report["nodes"])) == list(map(timeless, expected["nodes"]))
    metrics = tap.http("GET", "/metrics")[1].decode()
    assert not re.search(r'(dry_run|enriched|"answered").* [1-9]', metrics)
    assert not tap.out()
    assert not re.search(rb"00101\d{10}", tap.http("GET", "/v1/audit")[1])
    assert "IMSI 00101" in capcache("audit", "--imsi", cwd=tap.folder).stdout
    browser.open(page.as_uri())
    browser.look("audit-tap")


def test_an_inline_appliance_says_how_to_get_an_audit(api):
    done = capcache("audit", cwd=api.appliance.folder, check=False)
    assert (done.returncode, "tap" in done.stderr) == (2, True)


def test_the_busy_hour_agrees_with_the_generators_own_count(tmp_path):
    options = [
        "--traffic",
        "busy-hour",
        "--subscribers",
        200,
        "--associations",
        20,
        "--count",
        1500,
    ]
    done = capcache("load", *options, "--json", "--write", file := tmp_path / "hour.pcap")
    phases = [json.loads(line) for line in done.stdout.splitlines()]
    report = audit(file)
    for node in report["nodes"]:
        counts = [phase[node["interface"]] for phase in phases if node["interface"] in phase]
        for message in "setups", "pages":
            lacking, fillable = (
                sum(c[message][k] for c in counts) for k in ("lacking", "fillable")
            )
            assert node[f"{message}_without_capability"] == lacking
            # A ciphered 5G page shows nothing of its phone.
            least = 0 if (node["interface"], message) == ("n2", "pages") else 0.6 * fillable
            assert least <= node[f"{message}_filled"] <= fillable
        [limit] = [finding for finding in node["findings"] if finding["fault"] == "size_limit"]
        assert limit["longest_sent"] <= 4096 < limit["shortest_omitted"]
        assert {f["fault"] for f in node["findings"]} <= {"size_limit", "ignores_paging_part"}
    found = report["totals"]
    assert found["enquiries"]["seen"] == sum(phase["taught"] for phase in phases)
    assert found["enquiries"]["saved"] == found["setups_filled"]
    assert found["setups_with_masked_imeisv"] == found["setups"]
    assert found["setups_ciphered"] > found["setups_in_clear"] == 0


MESSAGES = {
    "InitialContextSetupRequest": "setups",
    "Paging": "pages",
    "UECapabilityInfoIndication": "enquiries",
    "UERadioCapabilityInfoIndication": "enquiries",
}


def tsharks_counts(capture):
    counts = Counter()
    where = " or ".join(["s1ap.procedureCode in {9,10,22}", "ngap.procedureCode in {14,24,44}"])
    for packet in dissect(capture, where):
        for pdu in packet.iter("proto"):
            name = pdu.get("name")
            for message, key in MESSAGES.items():
                if name in ("s1ap", "ngap") and shown(pdu, f"{name}.{message}_element"):
                    counts[key] += 1
                    has = shown(pdu, f"{name}.UERadioCapability")
                    counts["setups_without_capability"] += key == "setups" and not has
                    masked = shown(pdu, f"{name}.Masked_IMEISV") + shown(pdu, "ngap.MaskedIMEISV")
                    counts["setups_with_masked_imeisv"] += key == "setups" and bool(masked)
    return +counts


def test_public_captures_agree_with_tshark(captures, tmp_path):
    files = sorted(file for file in captures.glob("*.pcap*") if "srsran-gnb" not in file.name)
    assert files
    for file in files:
        found = audit(file)["totals"]
        found["enquiries"] = found["enquiries"]["seen"]
        keys = {*MESSAGES.values(), "setups_without_capability", "setups_with_masked_imeisv"}
        assert {key: found[key] for key in keys if found[key]} == tsharks_counts(file), file.name


def test_the_size_limit_of_open5gs(cases):
    [node] = audit(cases / "open5gs/capability-outgrows-the-core.pcap.gz")["nodes"]
    [limit] = node["findings"]
    assert limit["fault"] == "size_limit"
    assert limit["longest_sent"] <= 1000 < limit["shortest_omitted"]
    assert node["need"] == "yes"


def test_the_manual_works_as_printed(tmp_path):
    manual = (ROOT / "docs/audit.md").read_text()
    script = re.search(r"```sh\n(.*?)```", manual, re.DOTALL)[1]
    printed = run("bash", "-ec", f'capcache() {{ "{CAPCACHE}" "$@"; }}\n{script}', cwd=tmp_path)
    example = re.search(r"```text\n(.*?)```", manual, re.DOTALL)[1]
    labels = r"^(?:This core \w+ \w+|CORE NODE.*|[A-Z][a-z]+(?: [a-z]+)?(?=  ))"
    shown_labels = re.findall(labels, example, re.MULTILINE)
    assert len(shown_labels) == 8
    assert re.findall(labels, printed.stdout, re.MULTILINE) == shown_labels
    assert (tmp_path / "audit.html").stat().st_size > 0
