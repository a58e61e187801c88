"""Capabilities as people paste them, for `decode` and `import`, and files that are too long."""

import base64
import csv
import io
import json
import random
import resource
import textwrap

import pytest
from kit.decoding import decode, dissect, is_malformed, shown
from kit.tools import capcache, need, run
from pycrate_asn1dir import RRCLTE

# Made with pycrate: a UE-EUTRA-Capability with bands 3 and 20.
EUTRA = bytes.fromhex("0580001089810381c000")
# What a dump's text column shows as hex, and rows that are equal.
FILLER = bytes(range(5, 256, 7)) + b"  |cafe 12| ab  " + bytes(50) + b"1234 abcd ef"


def uper(type_, value):
    type_.set_val(value)
    return type_.to_uper()


def rrc_messages():
    """A capability as an UL-DCCH-Message, as its UECapabilityInformation, and as the IE."""
    rrc, internode = RRCLTE.EUTRA_RRC_Definitions, RRCLTE.EUTRA_InterNodeDefinitions
    containers = [
        {"rat-Type": rat, "ueCapabilityRAT-Container": octets}
        for rat, octets in (("eutra", EUTRA), ("utra", FILLER))
    ]
    r8 = "ueCapabilityInformation-r8", {"ue-CapabilityRAT-ContainerList": containers}
    message = {"rrc-TransactionIdentifier": 1, "criticalExtensions": ("c1", r8)}
    bare = uper(rrc.UECapabilityInformation, message)
    uplink = uper(rrc.UL_DCCH_Message, {"message": ("c1", ("ueCapabilityInformation", message))})
    r8 = "ueRadioAccessCapabilityInformation-r8", {"ue-RadioAccessCapabilityInfo": bare}
    whole = uper(internode.UERadioAccessCapabilityInformation, {"criticalExtensions": ("c1", r8)})
    return uplink, bare, whole


UPLINK, BARE, IE = rrc_messages()
# A decoder ignores what follows, and a dump must not take this for its text, nor the reverse.
PADDED = IE + bytes(-len(IE) % 16) + b"12 ab"
HEX = IE.hex()


def dump(row, group=1, octets=IE, gap=47):
    """`row` is a format with the offset, the hex and the text."""
    lines = []
    for at in range(0, len(octets), 16):
        part = octets[at : at + 16]
        text = "".join(chr(octet) if 32 <= octet < 127 else "." for octet in part)
        lines.append(row.format(at, part.hex(" ", -group).ljust(gap), text))
    return "\n".join(lines) + "\n"


def wrap(text, width):
    return "\n".join(text[at : at + width] for at in range(0, len(text), width))


WIRESHARK = dump("{:04x}   {}   {}")
PASTES = {
    "wireshark": WIRESHARK,
    "wireshark without text": dump("{:04x}   {}"),
    "spaces closed up by mail": "\n".join(" ".join(line.split()) for line in WIRESHARK.split("\n")),
    "quoted in a reply": textwrap.indent(WIRESHARK, "> "),
    "in colour": dump("\x1b[32m{:04x}: {}   {}\x1b[0m"),
    "tcpdump": dump("\t0x{:04x}:  {}  {}", 2, gap=39),
    "open5gs": "12/24 10:00:00.123: [mme] INFO: size: 12\n" + dump("{:04x}: {}   {}", 4, gap=35),
    "srsran": "10:00:00.123456 [RRC    ] [I] Rx ueCapabilityInformation (140 B)\n"
    + dump("             {:04x}: {}")
    + "10:00:00.123470 [RRC    ] [D] Content:\n",
    "syslog": dump("Dec 24 10:00:00 mme[4000]: {:04x}: {}  {}"),
    "field": f"    UERadioCapability: {HEX}",
    "field, wrapped": wrap(f"UERadioCapability: {HEX}", 72),
    "json": f'"ueRadioCapability": "{HEX}",',
    "quotes": f"\N{LEFT DOUBLE QUOTATION MARK}{HEX}\N{RIGHT DOUBLE QUOTATION MARK}",
    "asn.1": f"value UERadioCapability : '{HEX.upper()}'H,",
    "xer": f"<UERadioCapability>\n{wrap(IE.hex(' ').upper(), 48)}\n</UERadioCapability>",
    "c array": "static const unsigned char pkt1[] = {\n"
    + "".join(
        f"0x{IE[at : at + 8].hex(' ').replace(' ', ', 0x')}, /* .. */\n"
        for at in range(0, len(IE), 8)
    )
    + "};",
    "escaped": '"' + "".join(f"\\x{octet:02x}" for octet in IE) + '"',
    "wrapped": wrap(HEX, 60),
    "wrapped within octets": wrap(HEX, 77),
    "wrapped, double spaced": wrap(HEX, 64).replace("\n", "\n\n"),
    "base64": base64.b64encode(IE).decode(),
    "base64, wrapped": base64.encodebytes(IE).decode(),
    "base64 in json": json.dumps({"ueRadioCapability": base64.b64encode(IE).decode()}),
}


def read(tmp_path, *arguments, **options):
    """The octets of each capability that `decode` finds, from its pcap file."""
    capcache("decode", "eps", "--pcap", out := tmp_path / "out.pcap", *arguments, **options)
    data, found = out.read_bytes()[24:], []
    while data:
        end = 16 + int.from_bytes(data[8:12], "little")
        found.append(data[24 + data[19] : end])
        data = data[end:]
    return found


def table(*cells, header=("imsi", "kind", "capability")):
    text = io.StringIO()
    rows = [(f"00101{at:010}", "eps", cell) for at, cell in enumerate(cells)]
    csv.writer(text).writerows([header, *rows])
    return text.getvalue()


@pytest.mark.parametrize("form", PASTES)
def test_each_form_gives_the_same_octets(tmp_path, form):
    assert read(tmp_path, "-", input=PASTES[form]) == [IE]
    assert read(tmp_path, PASTES[form]) == [IE]
    assert read(tmp_path, input=f"{PASTES[form]}\n\n{PASTES[form]}") == [IE, IE]


@pytest.mark.parametrize(
    "command", ["xxd", "xxd -g1 -u", "xxd -p", "hexdump -C", "od -Ax -tx1z", "od -tx1"]
)
def test_dumps_by_the_tools_themselves(tmp_path, command):
    need(command.split()[0])
    for octets in IE, PADDED:
        (file := tmp_path / "octets").write_bytes(octets)
        assert read(tmp_path, input=run(*command.split(), file).stdout) == [octets]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_file_in_any_unicode_encoding(tmp_path, encoding):
    (file := tmp_path / "paste.txt").write_text(WIRESHARK, encoding, newline="\r\n")
    assert read(tmp_path, file) == [IE]


def test_spaced_hex_without_quotes_is_one_capability(tmp_path):
    assert read(tmp_path, *IE.hex(" ").split()) == [IE]
    assert read(tmp_path, HEX, HEX) == [IE, IE]


def test_import_reads_each_form_in_a_cell_and_a_supi_column(api):
    text = table(*PASTES.values(), header=("SUPI", "kind", "capability"))
    folder = api.appliance.folder
    assert (
        capcache("import", "-", input=text.replace("\n00101", "\nimsi-00101"), cwd=folder).stderr
        == ""
    )
    rows = map(json.loads, capcache("export", cwd=folder).stdout.splitlines())
    assert [row["capabilities"]["eps"] for row in rows] == [HEX] * len(PASTES)


LINES = WIRESHARK.splitlines(keepends=True)


@pytest.mark.parametrize(
    ("paste", "cause"),
    [
        (HEX[:72] + "\N{HORIZONTAL ELLIPSIS}", "cut short"),
        (f"UERadioCapability [truncated]: {HEX[:72]}", "cut short"),
        ("".join(LINES[1:]), "starts at offset 0010"),
        ("".join(LINES[:2] + LINES[3:]), "a line is missing"),
        (" ".join(dump("{:04x} {}").split()), "neither octets nor their text"),
        (HEX[:40] + "O" + HEX[41:], "'O' is not a hexadecimal digit"),
        (HEX[:-1], "odd number"),
        ("NotAvailable", "not hex"),
        ("0000000 ca03 0403 d91c\n0000006", "swap the octets"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_paste_is_refused_with_its_cause(paste, cause):
    for command, text in (["decode", "eps"], paste), (["import", "--dry-run", "-"], table(paste)):
        done = capcache(*command, input=text, check=False)
        assert (done.returncode, cause in done.stderr, done.stdout) == (2, True, ""), done.stderr


@pytest.mark.parametrize(
    ("kind", "paste", "hint"),
    [
        ("eps", HEX[:72], "check that all of it was copied"),
        ("eps", wrap(HEX[:150], 60), "has 75 octets"),
        ("5gs", HEX, "read as the kind eps"),
        ("eps", f"{0x8000 | len(IE):x}{HEX}", "leave out its first 4 digits"),
        ("eps", f"001640{0x8003 + len(IE):x}000003{HEX}", "whole S1AP or NGAP message"),
    ],
    ids=lambda text: text[:20],
)
def test_what_does_not_decode_gets_a_hint_about_the_paste(kind, paste, hint):
    done = capcache("decode", kind, input=paste, check=False)
    assert (done.returncode, hint in done.stderr) == (1, True), done.stderr


def test_an_rrc_message_reads_as_its_ie_does(tmp_path):
    whole, *others = decode("eps", [IE, UPLINK, BARE], "--pcap", tmp_path / "out.pcap")
    assert whole["lte_bands"] == [3, 20]
    for summary in others:
        assert "UECapabilityInformation" in summary.pop("warning")
        assert summary == whole
    for packet in dissect(tmp_path / "out.pcap"):
        assert set(shown(packet, "lte-rrc.bandEUTRA")) == {"3", "20"}


def test_public_rrc_messages_and_containers(captures, tmp_path):
    rows = [line.split("\t") for line in (captures / "capabilities.tsv").read_text().splitlines()]
    samples = [
        bytes.fromhex(row[4])
        for row in rows
        if row[0] == "rrc-hexdump" and "eutra-nr" not in row[3]
    ]
    assert samples
    for octets in samples:
        kind = "eps" if octets[0] in (0x3C, 0xDD) else "5gs"
        [summary] = decode(kind, [octets], "--pcap", tmp_path / "out.pcap")
        [packet] = dissect(tmp_path / "out.pcap")
        assert not is_malformed(packet)
        assert summary["warning"]
        if kind == "5gs":
            assert set(map(str, summary["nr_bands"])) == set(shown(packet, "nr-rrc.bandNR"))
        assert summary["rats"]


@pytest.mark.parametrize("kind", ["eps", "5gs", "eps-nb-iot"])
def test_noise_does_not_pass_for_an_rrc_message(kind):
    noise = [random.Random(seed).randbytes(20 + seed % 300) for seed in range(1000)]
    warnings = [summary.get("warning", "") for summary in decode(kind, noise)]
    assert sum("radio" in warning or "container" in warning for warning in warnings) <= 1


def test_import_names_the_rows_that_do_not_decode():
    done = capcache("import", "--dry-run", "-", input=table(HEX, HEX[:72], WIRESHARK, UPLINK.hex()))
    assert "2 capabilities cannot be decoded" in done.stderr
    assert f"line 3 (eps), line {5 + len(LINES)} (eps)." in done.stderr


def test_pastes_from_the_field(cases, tmp_path):
    folder = cases / "files"
    plain = bytes.fromhex((folder / "paste-plain.txt").read_text())
    for file in set(folder.glob("paste-*.txt")) - {folder / "paste-cut-short.txt"}:
        assert read(tmp_path, file) == [plain], file.name
    assert (
        "cut short" in capcache("decode", "eps", folder / "paste-cut-short.txt", check=False).stderr
    )
    assert capcache("import", "--dry-run", folder / "hex-dump-in-a-cell.csv").stderr == ""
    said = capcache("import", "--dry-run", folder / "wrong-kind-and-cut.csv").stderr
    assert "line 2 (5gs), line 3 (eps)" in said


@pytest.mark.parametrize("name", ["all.xlsx", "ALL.XLS", "all.tsv", "all.csv.zip"])
def test_export_does_not_write_under_another_formats_name(tmp_path, name):
    done = capcache("export", name, cwd=tmp_path, check=False)
    assert (done.returncode, "name it .csv" in done.stderr) == (2, True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "command",
    ["decode eps", "import --dry-run -", "import --dry-run {}", "check --config {}"],
)
def test_a_huge_line_or_configuration_is_refused_in_little_memory(tmp_path, command):
    with open(file := tmp_path / "huge", "wb") as huge:
        huge.write(b"a" * 100)
        huge.truncate(600 << 20)

    def limit():
        resource.setrlimit(resource.RLIMIT_DATA, (200 << 20, 200 << 20))
        resource.setrlimit(resource.RLIMIT_FSIZE, (20 << 20, 20 << 20))

    with open(file, "rb") as huge:
        done = capcache(*command.format(file).split(), stdin=huge, preexec_fn=limit, check=False)
    assert (done.returncode, "longer than" in done.stderr) == (2, True), done.stderr
