//! Torn tails, damaged files and missing ones.

use super::site::Site;
use crate::control::state::folder::Name;
use crate::control::state::format::{Fault, HEADER_LEN};
use crate::control::state::load;
use std::fs;

const FILES: [Name; 4] = [Name::Status, Name::Snapshot(2), Name::Journal(2), Name::Journal(3)];

/// It holds "b c d"; "a" is deleted in the first journal.
fn stopped() -> Site {
    let site = Site::new();
    (site.start().put(1, "a").put(2, "b").snapshot().remove(1)).stop();
    site.start().put(3, "c").commit().put(4, "d").stop();
    site
}

#[test]
fn a_write_that_was_cut_off_is_dropped_and_nothing_is_in_doubt() {
    for tail in [&b"x"[..], &[0; 4096], &[0xff; 100]] {
        let site = stopped();
        let whole = fs::read(site.file(Name::Journal(3))).unwrap();
        site.edit(Name::Journal(3), |octets| octets.extend(tail));
        let process = site.start();
        assert_eq!(process.held(), "b c d");
        assert_eq!(process.report.torn, [(3, whole.len() as u64)]);
        load::drop_tail(&process.folder, 3, whole.len() as u64);
        assert_eq!(fs::read(site.file(Name::Journal(3))).unwrap(), whole);
    }
}

#[test]
fn a_journal_whose_header_never_reached_the_disk_is_a_torn_tail() {
    let site = stopped();
    fs::write(site.file(Name::Journal(4)), [0; 500]).unwrap();
    let process = site.start();
    assert_eq!(process.held(), "b c d");
    assert_eq!(process.report.torn, [(4, 0)]);
}

/// Runs `check` on a stopped folder after each of `edits`, with the number of the edit.
fn after_each_octet(name: Name, edit: fn(&mut Vec<u8>, usize), check: impl Fn(&Site, usize)) {
    let site = stopped();
    let whole = FILES.map(|name| fs::read(site.file(name)).unwrap());
    let len = fs::read(site.file(name)).unwrap().len();
    for at in (0..len).step_by(3) {
        for (name, octets) in FILES.iter().zip(&whole) {
            fs::write(site.file(*name), octets).unwrap();
        }
        site.edit(name, |octets| edit(octets, at));
        check(&site, at);
    }
}

#[test]
fn a_journal_that_lost_its_end_leaves_all_unconfirmed() {
    for name in [Name::Journal(2), Name::Journal(3)] {
        after_each_octet(name, Vec::truncate, |site, at| {
            let process = site.start();
            assert!(process.report.damage.is_empty(), "{name} cut at {at}");
            let held = process.held();
            assert!(held.contains("b?"), "{held}");
            assert!(held.split(' ').all(|one| one.ends_with('?')), "{held}");
        });
    }
}

#[test]
fn an_altered_octet_is_named_and_its_file_is_left_untouched() {
    for name in FILES {
        let flip = |octets: &mut Vec<u8>, at: usize| octets[at] ^= 0x10;
        after_each_octet(name, flip, |site, at| {
            let before = fs::read(site.file(name)).unwrap();
            let found = site.try_start().map(|mut p| p.report.damage.pop());
            let damage = found.unwrap_or_else(Some).expect("no damage was found");
            assert_eq!(damage.path, site.file(name));
            assert!(damage.offset <= at as u64);
            assert_eq!(fs::read(site.file(name)).unwrap(), before);
        });
    }
}

#[test]
fn a_snapshot_that_lost_its_end_is_damaged() {
    let site = stopped();
    site.edit(Name::Snapshot(2), |octets| octets.truncate(HEADER_LEN));
    assert_eq!(site.start().report.damage.len(), 1);
}

#[test]
fn a_newer_format_is_named_with_its_version() {
    for name in FILES {
        let site = stopped();
        site.edit(name, |octets| octets[8] = 3);
        let damage = site.try_start().err().unwrap();
        assert!(matches!(damage.fault, Fault::Newer(3)));
        assert_eq!((damage.path, site.ring_files()), (site.file(name), 0));
    }
}

#[test]
fn without_any_one_file_the_rest_is_unconfirmed() {
    for (name, held) in FILES.into_iter().zip(["b? c? d?", "c? d?", "a? b? c? d?", "b?"]) {
        let site = stopped();
        fs::remove_file(site.file(name)).unwrap();
        site.start().snapshot().put(5, "e").stop();
        assert_eq!(site.start().held(), format!("{held} e"), "{name}");
    }
}
