//! Stops, crashes, power losses and overruns.

use super::site::{Process, Site, key};
use crate::cache::{Entry, Origin};
use crate::control::state::folder::{Folder, Name};
use crate::control::state::rings::note;
use crate::types::SECOND;
use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

#[test]
fn a_clean_stop_keeps_everything_and_frees_the_rings() {
    let site = Site::new();
    (site.start().put(1, "a").put(2, "b").put(3, "c").remove(2)).stop();
    assert_eq!(site.ring_files(), 0);
    assert_eq!(site.start().held(), "a c");
}

#[test]
fn crashes_keep_what_was_only_in_the_rings() {
    let site = Site::new();
    (site.start().put(1, "a").put(2, "b").commit().put(3, "a")).remove(2);
    site.start().put(4, "d");
    site.start();
    assert_eq!(site.start().held(), "a a d");
    assert_eq!(site.ring_files(), 1);
}

#[test]
fn a_crash_between_the_write_and_the_release_repeats_nothing() {
    let site = Site::new();
    let mut process = site.start();
    let (writer, mut blocks) = (&mut process.put(1, "a").opened.writer, Vec::new());
    writer.commit().unwrap();
    let writer = &mut process.put(3, "b").opened.writer;
    writer.rings.peek(1, &mut blocks);
    writer.append(&blocks).unwrap();
    process.put(5, "c").put(7, "c");
    drop(process);
    let process = site.start();
    assert_eq!((&*process.held(), process.report.changes), ("a b c c", 4));
}

#[test]
fn a_deletion_holds_that_its_owner_never_got() {
    for commit in [false, true] {
        let site = Site::new();
        let mut process = site.start();
        // The other worker's stream comes first in the journal.
        let (key, core_pool, stamp) = (key(1), None, process.put(1, "a").stamp + 1);
        process.journal(0, Entry::Forget { key, core_pool, stamp }, Origin::Wire);
        process.put(3, "b");
        if commit {
            process.commit();
        }
        drop(process);
        assert_eq!(site.start().held(), "b");
        assert_eq!(site.start().held(), "b");
    }
}

#[test]
fn a_power_loss_leaves_records_unconfirmed_through_later_restarts() {
    let mut site = Site::new();
    site.start().put(1, "a").put(2, "b").commit().remove(1);
    site.lose_power();
    site.start().put(2, "b").stop();
    assert_eq!(site.start().held(), "a? b");
    site.start().snapshot().put(3, "c");
    let process = site.start();
    assert_eq!(process.held(), "a? b c");
    assert!(!process.opened.writer.in_doubt());
}

#[test]
fn a_reboot_after_a_clean_stop_counts_only_by_its_length() {
    for (away, held) in [(59, "a"), (61, "a?"), (-61, "a?")] {
        let mut site = Site::new();
        site.start().put(1, "a").stop();
        site.lose_power();
        site.host.now = site.host.now.saturating_add_signed(away * SECOND as i64);
        assert_eq!(site.start().held(), held, "{away} s");
    }
}

#[test]
fn starts_that_fail_do_not_hide_a_long_gap() {
    let mut site = Site::new();
    site.start().put(1, "a").stop();
    for held in ["a", "a?"] {
        site.host.now += 40 * SECOND;
        assert_eq!(site.start().held(), held);
    }
}

#[test]
fn new_stamps_are_newer_even_if_the_clock_went_back() {
    let mut site = Site::new();
    for power_fails in [false, true] {
        let mut process = site.start();
        process.stamp += 100 * SECOND;
        process.put(1, "a").commit().stamp += SECOND;
        let newest = process.put(1, "b").commit().stamp;
        drop(process);
        if power_fails {
            site.lose_power();
        }
        assert!(site.start().opened.not_before >= newest);
    }
}

#[test]
fn a_snapshot_replaces_the_journal_but_not_what_changed_meanwhile() {
    let site = Site::new();
    let mut process = site.start();
    process.put(1, "a").put(2, "b").put(3, "c").commit();
    process.snapshot_with(|process| _ = process.remove(1).put(4, "b").commit());
    process.put(3, "a");
    drop(process);
    assert!(!site.file(Name::Journal(1)).exists());
    assert_eq!(site.start().held(), "b a b");
}

#[test]
fn a_crash_during_a_snapshot_loses_nothing() {
    let site = Site::new();
    let mut process = site.start();
    process.put(1, "a").put(2, "b").opened.writer.cut().unwrap();
    fs::write(site.file(Name::Unfinished), "half").unwrap();
    process.put(3, "a").commit().remove(2);
    drop(process);
    assert_eq!(site.start().held(), "a a");
}

/// Writes distinct capabilities under one key until one is lost.
fn overrun(process: &mut Process, origin: Origin) {
    let lost = |process: &Process| process.opened.writer.rings.sum(note::LOST);
    let before = lost(process);
    while lost(process) == before {
        let mut capability = vec![b'x'; 60_000];
        capability[8..16].copy_from_slice(&process.stamp.to_le_bytes());
        process.put_as(origin, 9, &capability);
    }
}

#[test]
fn an_overrun_puts_the_disk_in_doubt_until_a_snapshot() {
    type Step = fn(&mut Process);
    let endings: [(Step, &str); 4] = [
        (|_| {}, "a? xxxxxxxx?"),
        (Process::stop, "a? xxxxxxxx?"),
        (|process| _ = process.snapshot(), "a xxxxxxxx"),
        (
            |process| _ = process.snapshot_with(|process| overrun(process, Origin::Wire)),
            "a? xxxxxxxx?",
        ),
    ];
    for (ending, held) in endings {
        let site = Site::new();
        let mut process = site.start();
        overrun(process.put(1, "a"), Origin::Wire);
        ending(&mut process);
        drop(process);
        assert_eq!(site.start().held(), held);
    }
}

#[test]
fn traffic_cannot_crowd_out_the_api_and_its_own_losses_are_known() {
    let site = Site::new();
    let mut process = site.start();
    overrun(&mut process, Origin::Wire);
    process.put_as(Origin::Api, 1, &[b'a'; 65_536]);
    assert!(process.commit().opened.writer.is_overrun());
    assert!(!process.opened.writer.lacks_api_changes());
    overrun(&mut process, Origin::Api);
    assert!(process.commit().opened.writer.lacks_api_changes());
    assert!(!process.snapshot().opened.writer.lacks_api_changes());
}

#[test]
fn a_copy_of_the_folder_does_not_take_the_originals_rings() {
    let (site, mut copy) = (Site::new(), Site::new());
    site.start().put(1, "a").commit().put(2, "b");
    copy.host = site.host.clone();
    fs::create_dir(copy.folder()).unwrap();
    for name in [Name::Status, Name::Journal(1)] {
        fs::copy(site.file(name), copy.file(name)).unwrap();
    }
    assert_eq!(copy.start().held(), "a?");
    assert_eq!(site.start().held(), "a b");
}

#[test]
fn the_rings_of_a_deleted_folder_are_freed_and_never_loaded() {
    let (site, mut other) = (Site::new(), Site::new());
    other.host = site.host.clone();
    site.start().put(1, "a");
    other.start().put(1, "b");
    fs::remove_dir_all(site.folder()).unwrap();
    fs::remove_dir_all(other.folder()).unwrap();
    assert_eq!(site.start().held(), "");
    assert_eq!(site.ring_files(), 1);
}

#[test]
fn without_shared_memory_only_a_crash_leaves_doubt() {
    let site = Site::new();
    fs::remove_dir(&site.host.memory).unwrap();
    site.start().put(1, "a").stop();
    assert_eq!(site.start().held(), "a");
    assert_eq!(site.start().held(), "a?");
}

#[test]
fn the_folder_is_private_and_locked() {
    let site = Site::new();
    fs::create_dir(site.folder()).unwrap();
    let mut process = site.start();
    process.put(1, "a").snapshot().put(2, "b").commit();
    let mode = |path: PathBuf| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    assert_eq!(mode(site.folder()), 0o700);
    for folder in [site.folder(), site.host.memory.clone()] {
        for entry in fs::read_dir(folder).unwrap() {
            assert_eq!(mode(entry.unwrap().path()), 0o600);
        }
    }
    let refusal = Folder::open(&site.folder()).err().unwrap().to_string();
    assert!(refusal.contains("another capcache process"), "{refusal}");
}

#[test]
fn random_lives_come_back_exactly() {
    for seed in 0..8 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (site, mut expected) = (Site::new(), BTreeMap::new());
        for _ in 0..8 {
            let mut process = site.start();
            assert_eq!(process.records, expected, "seed {seed}");
            for _ in 0..random.usize(..60) {
                let (number, capability) = (random.u8(..12), random.u8(..6).to_string());
                match random.u8(..40) {
                    0 => process.snapshot_with(|process| _ = process.remove(number)),
                    1..4 => process.commit(),
                    4..14 => process.remove(number),
                    _ => process.put(number, &capability),
                };
            }
            if random.bool() {
                process.stop();
            }
            expected = process.records;
        }
    }
}
