//! A folder that the first release wrote. It is never made anew: it shows that version 1 still reads.

use super::site::Site;
use crate::cache::Change;
use crate::control::state::folder::Name;
use crate::control::state::format::Status;
use crate::control::state::load;
use crate::types::{Key, Kind};
use std::fmt::Write;
use std::fs;

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/state-v1");

fn name(key: Key) -> String {
    let (system, node) = (key.system().name(), key.node.0);
    format!("{system} {} at {node:08x}", key.identity())
}

fn describe(change: &Change) -> String {
    let key = name(change.key());
    let record = match change {
        Change::Restore(record) => record,
        Change::Remove { before, .. } => return format!("remove {key} before {before}\n"),
        Change::Forget { realm, before, .. } => {
            return format!("forget {key} before {before}, realm {realm:x?}\n");
        }
        _ => panic!("{change:?} is never stored"),
    };
    let (facts, link) = (record.profile.facts(), record.link.map(name));
    let (flags, security, realm) = (facts.flags.bits(), facts.security, facts.realm);
    let mut text = format!(
        "put {key}, stamp {}, link {link:?}, device {:x}, flags {flags:x}, \
         security {security:x?}, realm {realm:x?}\n",
        record.stamp, record.device
    );
    for (kind, octets) in record.profile.capabilities(record.key.system()) {
        writeln!(text, "  {kind} {}", hex::encode(&**octets)).unwrap();
    }
    text
}

#[test]
fn the_version_1_folder_opens_whole() {
    let mut site = Site::new();
    fs::create_dir(site.folder()).unwrap();
    for file in fs::read_dir(FIXTURE).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), site.folder().join(file.file_name())).unwrap();
    }
    let status = fs::read(site.file(Name::Status)).unwrap();
    site.host.now = Status::read(&status[..]).unwrap().seen;
    let process = site.start();
    let mut text = String::new();
    let report = load::read(&process.folder, &process.opened.plan, &site.store, |batch| {
        text.extend(batch.iter().map(describe));
        true
    });
    let report = report.unwrap();
    assert!(report.damage.is_empty() && report.torn.is_empty() && !report.has_gap);
    assert_eq!(text, fs::read_to_string(format!("{FIXTURE}.txt")).unwrap());
    // A new kind needs a new format version, and another folder beside this one.
    for kind in Kind::ALL {
        assert!(text.contains(&format!("  {kind} ")), "{kind}");
    }
}
