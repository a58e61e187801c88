use super::*;
use crate::cache::{Change, Facts, Flags, Parts, Profile, Record, Store};
use crate::decode::Memo;
use crate::types::{Key, Kind, Node, System};
use std::io::Write;
use std::sync::Arc;

const CLEAN: &str = "imsi,kind,capability\n001010000000001,gprs,0012e4\n262011234567890,eps,abcd\n";

/// Made with pycrate: LTE bands 3 and 20, in RRC transactions 0 and 1.
const LTE: [&str; 2] = ["00680100a0580001089810381c0000", "006a0100a0580001089810381c0000"];
/// GSM E, power class 4.
const GPRS: &str = "11300000";

fn read(file: impl AsRef<[u8]>) -> Result<Vec<Entry>, String> {
    Reader::new(file.as_ref()).collect::<Result<_, _>>().map_err(|error| error.to_string())
}

fn clean() -> Vec<Entry> {
    let entry = |imsi: &str, kind, octets: &[u8]| Entry {
        imsi: imsi.parse().unwrap(),
        imeisv: None,
        capabilities: vec![(kind, octets.to_vec())],
    };
    vec![
        entry("001010000000001", Kind::Gprs, &[0, 0x12, 0xe4]),
        entry("262011234567890", Kind::Eps, &[0xab, 0xcd]),
    ]
}

#[test]
fn files_as_people_save_them_read_as_the_clean_one() {
    let json = r#"{"imsi":"001010000000001","capabilities":{"gprs":"0012e4"}}

{"IMSI": 262011234567890, "kind": "eps", "capability": "AB CD", "note": [1]}"#;
    let texts = [
        CLEAN.to_owned(),
        CLEAN.trim_end().to_owned(),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace('\n', "\n\n,,\n \n"),
        CLEAN.replace('\n', ",,\n"),
        CLEAN.replace(',', ";"),
        CLEAN.replace(',', "\t"),
        CLEAN.replace(',', " , "),
        CLEAN.to_uppercase(),
        format!("IMSI list, May\n\n{CLEAN}"),
        format!("sep=,\n{CLEAN}\u{1a}"),
        format!("{CLEAN}\u{feff}imsi,kind,capability\n"),
        CLEAN.replace("0012e4", "0x00 0x12 0XE4").replace("abcd", "ab:cd"),
        CLEAN.replace("0012e4", "\"0x00, 0x12,\n0xe4\""),
        CLEAN.replace("001010000000001", "'001010000000001").replace("262011234567890", r#""=""262011234567890""""#),
        CLEAN.replace("001010000000001", "imsi-001010000000001\u{a0}"),
        "Name,EPS,\"IMSI\",gprs\n5\" phone,,001010000000001,0012e4\n\"a,\nb\",abcd,262011234567890\n".to_owned(),
        json.to_owned(),
        format!("# May\n{json}\n// end"),
        "#,imsi,gprs,eps\n#1,001010000000001,0012e4\n#2,262011234567890,,abcd".to_owned(),
    ];
    for text in texts.iter().flat_map(|text| [text.clone(), format!("\u{feff}{text}")]) {
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        gzip.write_all(text.as_bytes()).unwrap();
        let files: [Vec<u8>; 5] = [
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.chars().map(u32::from).flat_map(u32::to_le_bytes).collect(),
            gzip.finish().unwrap(),
            text.clone().into_bytes(),
        ];
        for file in files {
            assert_eq!(read(file), Ok(clean()), "{text:?}");
        }
    }
}

#[test]
fn a_bad_row_is_named_with_its_cause() {
    let long = format!("001010000000002,gprs,{}", "00".repeat(256));
    for (row, cause) in [
        ("1010000000002,gprs,00", "dropped its leading zeros"),
        ("1.01E+12,gprs,00", "made the IMSI a number"),
        ("\"2,62011E+14\",gprs,00", "made the IMSI a number"),
        ("262011234567890.0,gprs,00", "made the IMSI a number"),
        ("0010100000000021,gprs,00", "6 to 15 decimal digits"),
        (",gprs,00", "the IMSI is missing"),
        ("001010000000002,lte,00", "unknown kind"),
        ("001010000000002,gprs,", "the gprs capability is missing"),
        ("001010000000002,gprs,0x", "1 to 255 octets, not 0"),
        (&long, "1 to 255 octets, not 256"),
        ("001010000000002,gprs,012", "odd number"),
        ("001010000000002,gprs,1 2", "odd number"),
        ("001010000000002,gprs,0g", "'g' is not a hexadecimal digit"),
        ("001010000000002,gprs,1.20E+05", "made the hex a number"),
        ("001010000000002,gprs,00,11", "4 cells and the header 3"),
        ("001010000000002,qmc-config,02", "not a set of QMC configurations"),
        ("001010000000002,gprs,\"00\n001010000000003,gprs,00", "a quote is never closed"),
    ] {
        let error = read(format!("{CLEAN}\r\n{row}\n")).unwrap_err();
        assert!(error.starts_with("line 5: ") && error.contains(cause), "{error}");
    }
}

#[test]
fn a_bad_file_is_named_with_its_cause() {
    let endless = format!("{CLEAN}{}", "0".repeat(9 << 20));
    for (file, cause) in [
        ("001010000000001,gprs,00\n", "neither CSV with a header"),
        ("[\n{\"imsi\": \"001010000000001\"}\n]", "jq -c"),
        ("{\n\"imsi\": \"001010000000001\"}", "line 1: not a JSON object"),
        (r#"{"imsi":"001010000000001","capabilities":{"esp":"00"}}"#, "unknown kind"),
        (r#"{"imsi":"001010000000001","eps":12}"#, "eps must be a string"),
        ("imsi,esp\n", "needs the columns kind and capability"),
        ("imsi,eps,EPS\n", "has \"EPS\" twice"),
        ("PK\x03\x04", "save it as CSV"),
        (&endless, "line 4: the line is longer than 8 MiB"),
    ] {
        let error = read(file).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

fn record(
    store: &Store,
    key: Key,
    device: u64,
    flags: Flags,
    capabilities: &[(Kind, &str)],
) -> Record {
    let mut parts = Parts::default();
    for (kind, text) in capabilities {
        parts[kind.part()] = Some(store.intern(&hex::decode(text).unwrap()).unwrap());
    }
    let profile = Arc::new(Profile::new(parts, Facts { flags, ..Facts::default() }));
    Record { key, link: None, device, stamp: 0, profile, tracking: Default::default() }
}

fn imsi(system: System, digits: &str) -> Key {
    Key::imsi(system, digits.parse().unwrap())
}

#[test]
fn an_export_imports_as_what_may_be_supplied() {
    let store = Store::new(1 << 20);
    let (eps, masked) = ([(Kind::Eps, "0012")], 0x0123_4567_89ff_ff01);
    let records = [
        record(&store, imsi(System::Eps, "001010000000001"), masked, Flags::empty(), &eps),
        record(&store, imsi(System::Eps, "123456"), 0, Flags::empty(), &eps),
        record(&store, imsi(System::Eps, "001010000000003"), 0, Flags::UNCONFIRMED, &eps),
        record(&store, imsi(System::Eps, "001010000000004"), 0, Flags::empty(), &[]),
        record(&store, Key::temporary(System::Eps, 7, Node(1)), 0, Flags::empty(), &eps),
    ];
    for format in [Format::JsonLines, Format::Csv] {
        let mut writer = Writer::new(Vec::new(), format);
        records.iter().for_each(|record| writer.write(record).unwrap());
        let file = writer.finish().unwrap();
        let mut reader = Reader::new(&file[..]);
        let entry = |imsi: &str, imeisv| Entry {
            imsi: imsi.parse().unwrap(),
            imeisv,
            capabilities: vec![(Kind::Eps, vec![0, 0x12])],
        };
        assert_eq!(
            reader.by_ref().collect::<Vec<_>>(),
            [Ok(entry("001010000000001", Some(masked))), Ok(entry("123456", None))]
        );
        assert_eq!(
            *reader.skipped(),
            Skipped { without_imsi: 1, unconfirmed: 1, ..Skipped::default() }
        );
    }
}

#[test]
fn an_imeisv_is_masked_on_s1_and_n2_only() {
    let entries = read("imsi,imeisv,gprs,eps\n001010000000001,3512345678901201,00,00").unwrap();
    let mut changes = Vec::new();
    entries[0].changes(&Store::new(1 << 20), &mut changes).unwrap();
    let device = |change: &Change| match change {
        Change::Device { key, device } => Some((key.system(), *device)),
        _ => None,
    };
    assert_eq!(
        changes.iter().filter_map(device).collect::<Vec<_>>(),
        [(System::Gprs, 0x3512_3456_7890_1201), (System::Eps, 0x3512_3456_78ff_ff01)]
    );
}

fn inventory(query: &[(&str, &str)]) -> String {
    let (store, memo) = (Store::new(1 << 20), Memo::default());
    let mut inventory = Inventory::new(Filter::from_pairs(query.iter().copied()).unwrap());
    for (key, device, capability) in [
        (imsi(System::Eps, "001010000000001"), 0x0123_4567_89ff_ff01, (Kind::Eps, LTE[0])),
        (imsi(System::Gprs, "001010000000001"), 0, (Kind::Gprs, GPRS)),
        (imsi(System::Eps, "001010000000002"), 0x0123_4567_11ff_ff01, (Kind::Eps, LTE[1])),
        (Key::temporary(System::FiveGs, 7, Node(1)), 0, (Kind::FiveGs, "ff")),
        (imsi(System::Eps, "001010000000004"), 0, (Kind::EpsPaging, "00")),
    ] {
        inventory.add(&record(&store, key, device, Flags::empty(), &[capability]), &memo);
    }
    let mut csv = Vec::new();
    inventory.report().write_csv(&mut csv).unwrap();
    String::from_utf8(csv).unwrap()
}

#[test]
fn the_inventory_counts_an_imsi_once_and_ignores_the_transaction() {
    let expected = "group,value,subscribers,capabilities
total,all,3,3
total,en-dc,0,
total,undecodable,1,
rat,geran,1,2
rat,eutra,2,2
band,gsm-e,1,2
band,b3,2,2
band,b20,2,2
tac,01234567,2,2
tac,unknown,1,1
";
    assert_eq!(inventory(&[]), expected);
}

#[test]
fn filters_select_subscribers() {
    for (query, total) in [
        (&[("band", "B3")][..], "2,2"),
        (&[("band", "20,gsm-e")], "1,2"),
        (&[("band", "n3")], "0,0"),
        (&[("rat", "LTE"), ("system", "eps")], "2,1"),
        (&[("tac", "35000000"), ("tac", "01234567")], "2,2"),
        (&[("en_dc", "true")], "0,0"),
    ] {
        assert_eq!(
            inventory(query).lines().nth(1).unwrap(),
            format!("total,all,{total}"),
            "{query:?}"
        );
    }
    for pair in [("band", "n0"), ("band", "x"), ("rat", "6g"), ("tac", "1234567"), ("bands", "3")] {
        assert!(Filter::from_pairs([pair]).is_err(), "{pair:?}");
    }
}
