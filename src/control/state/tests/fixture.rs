//! A folder of each format version, as an appliance wrote it. None is ever made anew.

use super::site::Site;
use crate::cache::{Change, Flags};
use crate::control::state::folder::Name;
use crate::control::state::format::Status;
use crate::control::state::{load, network};
use crate::engine::Fact;
use crate::types::{Key, Kind, System};
use std::fmt::Write;
use std::fs;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

fn name(key: Key) -> String {
    let (system, node) = (key.system().name(), key.node.0);
    format!("{system} {} at {node:08x}", key.identity())
}

fn describe(change: &Change) -> String {
    let key = name(change.key());
    let record = match change {
        Change::Restore(record) => record,
        Change::Remove { before, .. } => return format!("remove {key} before {before}\n"),
        Change::Forget { core_pool, before, .. } => {
            return format!("forget {key} before {before}, realm {core_pool:x?}\n");
        }
        _ => panic!("{change:?} is never stored"),
    };
    let (facts, link) = (record.profile.facts(), record.link.map(name));
    let (flags, security, core_pool) = (facts.flags.bits(), facts.security, facts.core_pool);
    let mut text = format!(
        "put {key}, stamp {}, link {link:?}, device {:x}, flags {flags:x}, \
         security {security:x?}, realm {core_pool:x?}\n",
        record.stamp, record.device
    );
    for (kind, octets) in record.profile.capabilities(record.key.system()) {
        writeln!(text, "  {kind} {}", hex::encode(&**octets)).unwrap();
    }
    text
}

fn open(fixture: &str) -> (Vec<Change>, Vec<Fact>) {
    let mut site = Site::new();
    fs::create_dir(site.folder()).unwrap();
    for file in fs::read_dir(format!("{FIXTURES}/{fixture}")).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), site.folder().join(file.file_name())).unwrap();
    }
    let status = fs::read(site.file(Name::Status)).unwrap();
    site.host.now = Status::read(&status[..]).unwrap().seen;
    let process = site.start();
    let mut changes = Vec::new();
    let report = load::read(&process.folder, &process.opened.plan, &site.store, |batch| {
        changes.extend(batch);
        true
    });
    let report = report.unwrap();
    assert!(report.damage.is_empty() && report.torn.is_empty() && !report.has_gap);
    (changes, network::read(&process.folder))
}

#[test]
fn the_version_1_folder_opens_whole() {
    let text: String = open("state-v1").0.iter().map(describe).collect();
    assert_eq!(text, fs::read_to_string(format!("{FIXTURES}/state-v1.txt")).unwrap());
    // A new kind needs a new format version, and another folder beside this one.
    for kind in Kind::ALL {
        assert!(text.contains(&format!("  {kind} ")), "{kind}");
    }
}

#[test]
fn the_version_2_folder_opens_whole() {
    let (changes, facts) = open("state-v2");
    assert_eq!(facts.len(), 8);
    for system in [System::Eps, System::FiveGs] {
        let last_with = |radio: &[u8]| {
            let records = changes.iter().filter_map(|change| {
                if let Change::Restore(record) = change { Some(record) } else { None }
            });
            let mut own = records.filter(|record| record.key.system() == system);
            own.rfind(|record| {
                record.profile.get(Kind::radio(system)).is_some_and(|held| **held == *radio)
            })
            .unwrap()
        };
        let [readable, ciphered, nameless] =
            [&b"\x01readable"[..], b"\x03ciphered", b"\x04no IMSI"].map(last_with);
        assert!(readable.key.is_imsi() && readable.profile.flags().contains(Flags::GUTI_CONFIRMED));
        assert!(ciphered.profile.flags().contains(Flags::CIPHERED));
        assert!(ciphered.tracking.count.is_known() && !ciphered.tracking.tunnels.is_empty());
        assert!(ciphered.profile.facts().gateway.is_some());
        assert!(nameless.key.is_anonymous());
        assert_eq!(nameless.link.map(|link| link.id() as u32), Some(0xc000_1234));
        assert!(nameless.profile.facts().area.is_some());
    }
}
