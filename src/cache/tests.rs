//! A shard while state loads, and under a doubt.

use super::segments::Segments;
use super::slot::Slot;
use super::table::BUCKETS;
use super::*;
use crate::types::{Key, Kind, Node, RADIO, Reason, SECOND, System};
use std::{collections::VecDeque, sync::Arc};

const START: u64 = 1000;

impl Effects for VecDeque<RecordCommand> {
    fn send(&mut self, command: RecordCommand) {
        self.push_back(command);
    }

    fn report(&mut self, _: Report<'_>) {}
}

struct Loading(Shard);

fn temporary(number: u64) -> Key {
    Key::temporary(System::Eps, number, Node(1))
}

fn imsi(number: u64) -> Key {
    Key::imsi(System::Eps, format!("00101{number:010}").parse().unwrap())
}

fn commons(capacity: usize, seed: u64) -> Commons {
    let seed = Seed::fixed(seed);
    Commons {
        workers: 1,
        capacity,
        ttl: 1 << 40,
        seed,
        store: Arc::new(Store::new(1 << 20)),
        trust: Arc::new(Trust::new(1, capacity)),
        aliases: Arc::new(Aliases::new(capacity, seed, Default::default()).unwrap()),
        gb_sum: |_| 0,
    }
}

impl Loading {
    fn find(&self, key: Key) -> Found {
        let (alias, commons) = (Alias::Temporary(key), self.0.commons());
        let holder = || {
            let place = commons.aliases.sole_holder(alias).ok()??;
            self.0.find_holder(commons.seed.of_locator(place), alias)
        };
        self.0.find(key).or_else(holder).unwrap()
    }

    fn new(capacity: usize) -> Self {
        let commons = commons(capacity, 1);
        commons.trust.set_loading(Some(START));
        let mut shard = Shard::new(commons, 0, Default::default(), Vec::new()).unwrap();
        shard.set_time(START);
        Self(shard)
    }

    fn run(&mut self, command: RecordCommand) {
        let mut commands = VecDeque::from([command]);
        while let Some(mut command) = commands.pop_front() {
            self.0.apply(&mut command, &mut commands);
        }
    }

    fn load(&mut self, change: Change) {
        self.run(RecordCommand::of_change(&change, Origin::Disk, START));
    }

    fn load_subscriber(&mut self, number: u64) {
        let mut parts = Parts::default();
        parts[RADIO] = self.0.commons().store.intern(b"stored").ok();
        self.load(Change::Restore(Record {
            key: imsi(number),
            link: Some(temporary(number)),
            device: 0,
            stamp: number,
            tracking: Tracking::default(),
            profile: Arc::new(Profile::new(parts, Facts::default())),
        }));
    }

    /// Ends the loading, and gives the reason for which each of the keys is withheld.
    fn withheld(&self, number: u64) -> [Option<Reason>; 2] {
        self.0.commons().trust.set_loading(None);
        [imsi(number), temporary(number)].map(|key| self.0.withheld(&self.find(key)))
    }
}

#[test]
fn a_mark_holds_for_a_record_that_loads_after_it() {
    let elsewhere = Key::temporary(System::Eps, 1, Node(2));
    let detach = Invalidation::flags(Flags::DETACHED, Flags::empty());
    for (key, mark) in [
        (imsi(1), detach),
        (temporary(1), Invalidation::GUTI_MAY_HAVE_CHANGED),
        (elsewhere, Invalidation::forget(Reason::Attach)),
    ] {
        let mut loading = Loading::new(10_000);
        let cause = Cause::without_frame(Origin::Wire, START + 1);
        let action = Action::Invalidation(mark);
        loading.run(RecordCommand::new(key, cause, action));
        loading.load_subscriber(1);
        loading.load_subscriber(2);
        assert_eq!(loading.withheld(1), [Some(Reason::Unconfirmed); 2]);
        assert_eq!(loading.withheld(2), [None; 2]);
    }
}

#[test]
fn an_active_subscriber_keeps_what_was_not_written_meanwhile() {
    let seen = Action::Update(Update { link: Link::Given(temporary(1)), ..Update::default() });
    let deleted = Action::Invalidation(Invalidation::forget(Reason::Attach));
    let removed = Change::Remove { key: imsi(1), before: 9 };
    for (actions, later, kept) in [
        (vec![seen.clone()], None, true),
        (vec![seen.clone()], Some(removed), false),
        (vec![deleted, seen], None, false),
    ] {
        let mut loading = Loading::new(100);
        for (action, stamp) in actions.into_iter().zip(START + 1..) {
            loading.run(RecordCommand::new(
                imsi(1),
                Cause::without_frame(Origin::Wire, stamp),
                action,
            ));
        }
        loading.load_subscriber(1);
        later.into_iter().for_each(|change| loading.load(change));
        for key in [imsi(1), temporary(1)] {
            let found = loading.find(key);
            assert_eq!(found.profile.parts()[RADIO].as_deref(), kept.then_some(&b"stored"[..]));
        }
        assert!(!kept || loading.withheld(1) == [Some(Reason::Unconfirmed); 2]);
    }
}

#[test]
fn a_write_during_the_load_wins_for_its_own_kind_alone() {
    for (kind, written, expected) in [
        (Kind::EpsPaging, "new", [Some("stored"), Some("new")]),
        (Kind::Eps, "new", [Some("new"), None]),
    ] {
        let mut loading = Loading::new(100);
        let capability = loading.0.commons().store.intern(written.as_bytes()).ok();
        loading.run(RecordCommand::of_change(
            &Change::Set { key: imsi(1), kind, capability },
            Origin::Api,
            START + 1,
        ));
        loading.load_subscriber(1);
        let found = loading.find(imsi(1));
        let held =
            [Kind::Eps, Kind::EpsPaging].map(|kind| found.profile.get(kind).map(|blob| &**blob));
        assert_eq!(held, expected.map(|octets| octets.map(str::as_bytes)));
    }
}

#[test]
fn the_short_way_loads_what_the_long_way_does() {
    let (mut short, mut long) = (Loading::new(24), Loading::new(24));
    let imsi = |number| Key::imsi(System::Gprs, imsi(number).as_imsi().unwrap());
    let temporary = |number| Key::temporary(System::Gprs, 3 << 30 | number, Node(1));
    let mut random = fastrand::Rng::with_seed(1);
    let profiles = [&b"one"[..], b"two"].map(|octets| {
        let mut parts = Parts::default();
        parts[RADIO] = short.0.commons().store.intern(octets).ok();
        Arc::new(Profile::new(parts, Facts::default()))
    });
    let (mut change, mut taken) = (None, 0);
    for stamp in 1..START {
        let (key, number) = (imsi(random.u64(..40)), random.u64(..60));
        let link = Some(Key { node: Node(random.u32(1..3)), ..temporary(number) });
        let (device, profile) = (random.u64(..2), profiles[random.usize(..2)].clone());
        let next = match (random.u8(..4), change.take()) {
            (0, Some(again)) => again,
            (1, _) => Change::Remove { key, before: stamp },
            _ => Change::Restore(Record {
                key,
                link,
                device,
                stamp,
                profile,
                tracking: Tracking::default(),
            }),
        };
        match short.0.begin_change(&next, Origin::Disk, START) {
            Some(command) => short.run(command),
            None => taken += 1,
        }
        long.load(change.insert(next).clone());
        for key in (0..60).flat_map(|number| [imsi(number), temporary(number)]) {
            let entries = |shard: &Shard| {
                let mut entries = shard.entries(key);
                entries.sort_by_key(|(record, _)| record.link);
                entries
            };
            assert_eq!(entries(&short.0), entries(&long.0), "at {stamp}");
        }
        assert_eq!(short.0.totals().subscribers, long.0.totals().subscribers);
    }
    assert!(taken > 100, "{taken}");
}

#[test]
fn the_deletions_of_a_past_flood_push_nothing_out() {
    let mut loading = Loading::new(10);
    loading.load_subscriber(1);
    for before in 2..100 {
        for key in [imsi(before), temporary(before)] {
            let core_pool = None;
            loading.load(Change::Remove { key, before });
            loading.load(Change::Forget { key, core_pool, before });
        }
    }
    assert_eq!(loading.withheld(1), [None; 2]);
}

#[test]
fn a_doubt_reaches_the_entries_that_move_behind_the_sweep() {
    for steps in 1..=20 {
        let mut shard =
            Shard::new(commons(6500, steps), 0, Default::default(), Vec::new()).unwrap();
        let (mut commands, mut taken) = (VecDeque::<RecordCommand>::new(), 0);
        // The last to come lie far from their own buckets, and go back there in a rebuild.
        for number in 0..6500 {
            let change = Change::Device { key: imsi(number), device: 1 };
            shard.apply(&mut RecordCommand::of_change(&change, Origin::Api, SECOND), &mut commands);
        }
        for key in (0..6000).map(imsi) {
            shard.tables.records.remove(key, shard.hash(key)).unwrap();
        }
        shard.doubt(imsi(6000), 2 * SECOND);
        shard.set_time(4 * SECOND);
        let first = shard.tables.tllis.segment_count() * BUCKETS;
        while shard.sweep.settled == 0 {
            if shard.sweep.settling == 0 {
                // Straight to the pass that settles.
                shard.sweep.position = first + BUCKETS - 256;
            }
            shard.sweep.step(&mut shard.tables, 256, &mut commands);
            taken += u64::from(shard.sweep.position > first);
            if taken == steps {
                shard.tables.records.rebuild(0);
            }
        }
        let is_marked = |slot: &&Slot| shard.tables.flags(slot).contains(Flags::UNCONFIRMED);
        assert_eq!(
            shard.tables.records.segment(0).iter().filter(is_marked).count(),
            500,
            "{steps}"
        );
    }
}
