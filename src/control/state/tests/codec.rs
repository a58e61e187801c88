//! Records, written and read back.

use super::site::entry;
use crate::cache::{Change, Entry, Facts, Flags, Profile, Record, Store, Tracking};
use crate::control::state::decode::{Decoder, read_any};
use crate::control::state::encode::Encoder;
use crate::control::state::format::Place;
use crate::types::{Area, Key, Kind, NasCount, Node, System, Tunnel};
use fastrand::Rng;
use std::sync::Arc;

fn random_record(random: &mut Rng, store: &Store) -> Record {
    let system = System::ALL[random.usize(..3)];
    let temporary = Key::temporary(system, random.u32(..).into(), Node(random.u32(..)));
    let imsi = Key::imsi(system, random.u64(100_000..1 << 49).to_string().parse().unwrap());
    let (key, link) = [(temporary, None), (imsi, None), (imsi, Some(temporary))][random.usize(..3)];
    let parts = std::array::from_fn(|part| {
        let kind = Kind::at(system, part).filter(|_| random.bool())?;
        let len = random.usize(..=kind.max_len().min(9));
        store.intern(&vec![random.u8(..3); len]).ok()
    });
    let facts = Facts {
        flags: Flags::from_bits_truncate(random.u16(..)),
        security: random.bool().then(|| random.u64(..)),
        core_pool: random.bool().then(|| random.u64(..1 << 40)),
        gateway: random.bool().then(|| random.u32(..)),
        area: random.bool().then(|| Area(random.u32(..))),
    };
    let mut tracking = Tracking::default();
    if system != System::Gprs {
        (0..random.u8(..3))
            .filter_map(|_| Tunnel::new(1, random.u32(..)))
            .for_each(|tunnel| tracking.tunnels.push(tunnel));
        (tracking.reported, tracking.count, tracking.bits) =
            (random.u32(..), NasCount(random.u16(..)), random.u16(..));
    }
    Record {
        key,
        link,
        tracking,
        device: random.u64(..) * u64::from(random.bool()),
        stamp: random.u64(..1 << 63),
        profile: Arc::new(Profile::new(parts, facts)),
    }
}

/// Random records of each type, and the changes that they stand for.
fn random_stream(seed: u64, count: usize, max_octets: usize) -> (Vec<u8>, Vec<Change>) {
    let (mut random, store) = (Rng::with_seed(seed), Store::new(1 << 20));
    let (mut encoder, mut octets) = (Encoder::new(max_octets), Vec::new());
    let mut write = |entry: Entry<'_>| {
        let limit = octets.len() + Encoder::bound(&entry);
        encoder.encode(entry, &mut |more| octets.extend_from_slice(more));
        assert!(octets.len() <= limit);
    };
    let mut changes = Vec::new();
    for _ in 0..count {
        let record = random_record(&mut random, &store);
        let (key, stamp, core_pool) = (record.key, record.stamp, record.profile.facts().core_pool);
        write(entry(&record));
        write(Entry::Remove { key, stamp });
        write(Entry::Forget { key, core_pool, stamp });
        let before = stamp;
        changes.extend([
            Change::Restore(record),
            Change::Remove { key, before: before + 1 },
            Change::Forget { key, core_pool, before },
        ]);
    }
    (octets, changes)
}

/// All of a change but its profile's hash, which differs between stores.
fn describe(change: &Change) -> String {
    let Change::Restore(record) = change else {
        return format!("{change:?}");
    };
    let (facts, parts) = (record.profile.facts(), record.profile.parts());
    let fields = (record.key, record.link, record.device, record.stamp);
    format!("{fields:?} {facts:?} {parts:?}")
}

#[test]
fn every_field_reads_back_across_resets() {
    for max_octets in [0, 40, 1 << 20] {
        let (octets, changes) = random_stream(1, 500, max_octets);
        let read = read_any(&octets);
        assert_eq!(read.len(), changes.len());
        for (read, written) in read.iter().zip(&changes) {
            assert_eq!(describe(read), describe(written));
        }
    }
}

#[test]
fn cut_or_altered_records_never_panic_the_reader() {
    let (octets, changes) = random_stream(2, 10, 40);
    for at in 0..octets.len() {
        assert!(read_any(&octets[..at]).len() < changes.len());
        let mut altered = octets.clone();
        altered[at] ^= 1 << (at % 8);
        read_any(&altered);
    }
}

#[test]
fn a_record_that_does_not_fit_the_store_removes_the_one_that_it_replaced() {
    let (octets, changes) = random_stream(3, 20, 1 << 20);
    let store = Store::new(0);
    let (mut decoder, mut read) = (Decoder::new(&store, 0), Vec::new());
    (decoder.block(Place::default(), &octets, &mut |change| read.push(change))).unwrap();
    assert!(decoder.unstored > 10);
    for (written, read) in changes.iter().zip(read) {
        if matches!(written, Change::Restore(record) if !record.profile.is_empty()) {
            assert!(matches!(read, Change::Remove { key, .. } if key == written.key()));
        }
    }
}

#[test]
fn after_a_gap_no_number_names_another_capability() {
    let (first, second) = (random_stream(4, 5, 1 << 20).0, random_stream(5, 5, 1 << 20).0);
    let store = Store::new(1 << 20);
    let (mut decoder, mut count) = (Decoder::new(&store, 0), 0);
    for (position, records) in [(0, &first[..]), (10_000, &second[1..])] {
        let place = Place { position, ..Place::default() };
        decoder.block(place, records, &mut |_| count += 1).unwrap();
    }
    assert_eq!((decoder.has_gap, count), (true, 15));
}
