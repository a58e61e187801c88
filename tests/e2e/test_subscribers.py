"""`show`, `inventory`, `import` and `export`, on a running appliance and on captures."""

import gzip
import json
import re
import stat

import pytest
from kit import N2, S1, Gb, Phone
from kit.decoding import dissect, is_malformed, shown
from kit.tools import CAPCACHE, ROOT, capcache, run

# Made with pycrate: LTE bands 3 and 20, in RRC transactions 0 and 1.
LTE = [bytes.fromhex(f"00{start}0100a0580001089810381c0000") for start in ("68", "6a")]
HEADER = "imsi,kind,capability\n"
VARYING = "Last seen.*"


@pytest.fixture
def appliance(new_appliance):
    return new_appliance(api={"socket": "capcache.sock"}).start()


def command(appliance, *arguments, **options):
    return capcache(*arguments, cwd=appliance.folder, **options)


def exported(appliance):
    rows = map(json.loads, command(appliance, "export").stdout.splitlines())
    return sorted((row["imsi"], *pair) for row in rows for pair in row["capabilities"].items())


def three_subscribers(wire):
    """One on 2G and 4G, one of its type on 4G, and one whose 5G capability is not RRC."""
    phones = [Phone(capability=LTE[0]), Phone(capability=LTE[1]), Phone(capability=b"\xff")]
    phones[1].imeisv = phones[0].imeisv
    s1 = S1(wire)
    Gb(wire).attach(phones[0])
    for link, phone in zip([s1, s1, N2(wire)], phones, strict=True):
        link.register(phone, masked=True)
    return phones


def check_inventory(inventory, phones):
    def counts(*options):
        report = json.loads(inventory("--json", *options).stdout)
        rows = {
            row["value"]: row["subscribers"]
            for key in ("rats", "bands", "tacs")
            for row in report[key]
        }
        return report["subscribers"], report["capabilities"], report["undecodable"], rows

    lte = {"geran": 1, "eutra": 2, "gsm-e": 1, "b3": 2, "b20": 2, phones[0].imeisv[:8]: 2}
    assert counts() == (3, 3, 1, lte | {phones[2].imeisv[:8]: 1})
    assert counts("--band", "b3,20") == counts("--tac", phones[0].imeisv[:8]) == (2, 2, 0, lte)
    assert counts("--system", "eps")[:2] == (2, 1)
    assert counts("--band", "n78") == (0, 0, 0, {})
    assert "\nband,b20,2,2\n" in inventory("--format", "csv").stdout
    assert re.search(r"\nb20 +2 +66.7% +2\n", inventory().stdout)


def test_inventory_of_an_appliance(appliance):
    phones = three_subscribers(appliance)
    check_inventory(lambda *options: command(appliance, "inventory", *options), phones)


def test_inventory_of_a_capture(wire):
    phones = three_subscribers(wire)
    check_inventory(lambda *options: capcache("inventory", wire.save(), *options), phones)


def test_a_capture_counts_phones_that_showed_no_identity(link, wire):
    for _ in range(2):
        ue = link.connect(Phone(), b"\x00")
        ue.report()
        ue.report()
    assert json.loads(capcache("inventory", wire.save(), "--json").stdout)["subscribers"] == 2


def test_show(appliance):
    phone, _, unreadable = three_subscribers(appliance)
    text = command(appliance, "show", phone.imsi).stdout
    for line in (f"IMSI {phone.imsi}", "LTE bands +b3 b20", "gsm-e, gprs multislot class 12"):
        assert re.search(line, text), text
    assert "cannot be decoded" in command(appliance, "show", unreadable.imsi).stdout

    record = json.loads(command(appliance, "show", phone.imsi, "--json").stdout)
    assert record["capabilities"]["eps"]["decoded"]["lte_bands"] == [3, 20]
    temporary = record["systems"]["eps"]["temporary"]
    assert (
        command(appliance, "show", temporary, "--kind", "eps", "--hex").stdout
        == LTE[0].hex() + "\n"
    )
    assert "--kind" in command(appliance, "show", phone.imsi, "--hex", check=False).stderr
    assert command(appliance, "show", "001019999999999", check=False).returncode == 2

    command(appliance, "show", phone.imsi, "--kind", "eps", "--pcap", "phone.pcap")
    [packet] = dissect(appliance.folder / "phone.pcap")
    assert not is_malformed(packet)
    assert set(shown(packet, "lte-rrc.bandEUTRA")) == {"3", "20"}


# 1,100 rows take more than one request.
@pytest.mark.parametrize(("name", "count"), [("all.jsonl", 1100), ("all.csv.gz", 20)])
def test_an_export_fills_another_appliance(appliance, new_appliance, name, count):
    rows = [(f"00101{n:010}", "eps", f"{n % 7:04000x}") for n in range(count)]
    command(appliance, "import", "-", input=HEADER + "".join(",".join(row) + "\n" for row in rows))
    command(appliance, "export", name)
    file = appliance.folder / name
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    content = gzip.decompress(file.read_bytes()) if name.endswith(".gz") else file.read_bytes()
    assert content.startswith(b"imsi," if ".csv" in name else b'{"imsi":')

    other = new_appliance(api={"socket": "capcache.sock"}).start()
    assert (
        command(other, "import", file).stdout
        == f"Imported {count} capabilities from {count} rows.\n"
    )
    assert exported(other) == rows


@pytest.mark.parametrize("source", ["-", "rows.csv"])
def test_a_bad_file_changes_nothing(appliance, source):
    good = "".join(f"00101{n:010},eps,{'ab' * 2000}\n" for n in range(1100))
    text = f"{HEADER}{good}1010000003000,eps,ab\n"
    (appliance.folder / "rows.csv").write_text(text)
    done = command(appliance, "import", source, input=text, check=False)
    assert done.returncode == 2
    assert re.search("line 1102: .* leading zeros", done.stderr)
    assert exported(appliance) == []


@pytest.mark.parametrize("digits", [14, 15])
def test_an_imported_imei_agrees_with_any_software_version(appliance, system, digits):
    link = system(appliance)
    for tac_differs in False, True:
        link.register(phone := Phone(), report=False)
        imei = f"{'86000000' if tac_differs else phone.imeisv[:8]}{phone.imeisv[8:14]}7"[:digits]
        kind = {S1: "eps", N2: "5gs"}[system]
        row = f"imsi,imei,{kind}\n{phone.imsi},{imei},{phone.capability.hex()}\n"
        command(appliance, "import", "-", input=row)
        supplied = link.service(phone, masked=True).supplied()
        assert supplied == (None if tac_differs else phone.capability)


def test_an_import_says_what_did_not_fit(new_appliance):
    small = new_appliance(api={"socket": "capcache.sock"}, capacity=100).start()
    rows = [f"00101{n:010},eps,{LTE[0].hex()}\n" for n in range(3000)]
    assert command(small, "import", "-", input=HEADER + "".join(rows[:50])).stderr == ""
    said = command(small, "import", "-", input=HEADER + "".join(rows)).stderr
    assert f"{3000 - len(exported(small))} records" in said
    assert "capacity is 100 " in said


def test_the_inventory_shows_the_top_device_types(wire):
    link = S1(wire)
    for model in [1, 1, 1, 2, 2, *range(3, 14)]:
        link.register(Phone(imeisv=f"35{model:06}12345601", capability=LTE[0]), masked=True)
    tables = capcache("inventory", wire.save()).stdout.split("\n\n")
    assert [table.split()[0] for table in tables[1:]] == ["RAT", "BAND", "TAC"]
    rows = [row.split() for row in tables[3].splitlines()[1:]]
    assert (len(rows), rows[0][:2], rows[-1][:3]) == (11, ["35000001", "3"], ["3", "more", "3"])
    assert "more" not in capcache("inventory", wire.save(), "--top", 13).stdout


def test_the_manual_works_as_printed(appliance):
    manual = (ROOT / "docs/subscribers.md").read_text()
    script = "".join(re.findall(r"```sh\n(.*?)```", manual, re.DOTALL))
    function = f'capcache() {{ "{CAPCACHE}" "$@"; }}\n'
    printed = run("bash", "-ec", function + script, cwd=appliance.folder).stdout
    printed += (appliance.folder / "all.jsonl").read_text()
    for block in re.findall(r"```text\n(.*?)```", manual, re.DOTALL):
        assert re.sub(VARYING, "", block) in re.sub(VARYING, "", printed)
