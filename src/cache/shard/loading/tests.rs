use super::*;
use crate::cache::{
    Cause, Change, Commons, Facts, Op, Parts, Profile, Record, Report, Seed, Store, Trust, Update,
};
use crate::types::{Key, Kind, Node, RADIO, Reason, System};
use std::{collections::VecDeque, sync::Arc};

const START: u64 = 1000;

impl Effects for VecDeque<Op> {
    fn send(&mut self, op: Op) {
        self.push_back(op);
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

impl Loading {
    fn new(capacity: usize) -> Self {
        let commons = Commons {
            workers: 1,
            capacity,
            ttl: 1 << 40,
            seed: Seed::fixed(1),
            store: Arc::new(Store::new(1 << 20)),
            trust: Arc::new(Trust::new(1, capacity)),
        };
        commons.trust.set_loading(Some(START));
        let mut shard = Shard::new(commons, 0, Default::default(), Vec::new()).unwrap();
        shard.set_time(START);
        Self(shard)
    }

    fn run(&mut self, op: Op) {
        let mut ops = VecDeque::from([op]);
        while let Some(mut op) = ops.pop_front() {
            self.0.apply(&mut op, &mut ops);
        }
    }

    fn load(&mut self, change: Change) {
        self.run(Op::of_change(&change, Origin::Disk, START));
    }

    fn load_subscriber(&mut self, number: u64) {
        let mut parts = Parts::default();
        parts[RADIO] = self.0.commons.store.intern(b"stored").ok();
        self.load(Change::Restore(Record {
            key: imsi(number),
            link: Some(temporary(number)),
            device: 0,
            stamp: number,
            profile: Arc::new(Profile::new(parts, Facts::default())),
        }));
    }

    /// Ends the loading, and gives the reason for which each of the keys is withheld.
    fn withheld(&self, number: u64) -> [Option<Reason>; 2] {
        self.0.commons.trust.set_loading(None);
        let found = |key| self.0.find(key, None).unwrap();
        [imsi(number), temporary(number)].map(|key| self.0.withheld(&found(key)))
    }
}

#[test]
fn a_mark_holds_for_a_record_that_loads_after_it() {
    let elsewhere = Key::temporary(System::Eps, 1, Node(2));
    let detach = Mark::flags(Flags::DETACHED, Flags::empty());
    for (key, mark) in
        [(imsi(1), detach), (temporary(1), Mark::BLIND), (elsewhere, Mark::forget(Reason::Attach))]
    {
        let mut loading = Loading::new(10_000);
        let cause = Cause::without_frame(Origin::Wire, START + 1);
        let action = Action::Mark(mark);
        loading.run(Op { key, cause, action });
        loading.load_subscriber(1);
        loading.load_subscriber(2);
        assert_eq!(loading.withheld(1), [Some(Reason::Unconfirmed); 2]);
        assert_eq!(loading.withheld(2), [None; 2]);
    }
}

#[test]
fn an_active_subscriber_keeps_what_was_not_written_meanwhile() {
    let seen = Action::Update(Update { link: Link::Given(temporary(1)), ..Update::default() });
    let deleted = Action::Mark(Mark::forget(Reason::Attach));
    let removed = Change::Remove { key: imsi(1), before: 9 };
    for (actions, later, kept) in [
        (vec![seen.clone()], None, true),
        (vec![seen.clone()], Some(removed), false),
        (vec![deleted, seen], None, false),
    ] {
        let mut loading = Loading::new(100);
        for (action, stamp) in actions.into_iter().zip(START + 1..) {
            loading.run(Op {
                key: imsi(1),
                cause: Cause::without_frame(Origin::Wire, stamp),
                action,
            });
        }
        loading.load_subscriber(1);
        later.into_iter().for_each(|change| loading.load(change));
        for key in [imsi(1), temporary(1)] {
            let found = loading.0.find(key, None).unwrap();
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
        let capability = loading.0.commons.store.intern(written.as_bytes()).ok();
        loading.run(Op::of_change(
            &Change::Set { key: imsi(1), kind, capability },
            Origin::Api,
            START + 1,
        ));
        loading.load_subscriber(1);
        let found = loading.0.find(imsi(1), None).unwrap();
        let held =
            [Kind::Eps, Kind::EpsPaging].map(|kind| found.profile.get(kind).map(|blob| &**blob));
        assert_eq!(held, expected.map(|octets| octets.map(str::as_bytes)));
    }
}

#[test]
fn the_short_way_loads_what_the_long_way_does() {
    let (mut short, mut long) = (Loading::new(24), Loading::new(24));
    let mut random = fastrand::Rng::with_seed(1);
    let profiles = [&b"one"[..], b"two"].map(|octets| {
        let mut parts = Parts::default();
        parts[RADIO] = short.0.commons.store.intern(octets).ok();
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
            _ => Change::Restore(Record { key, link, device, stamp, profile }),
        };
        match short.0.begin_change(&next, Origin::Disk, START) {
            Some(op) => short.run(op),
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
            let realm = None;
            loading.load(Change::Remove { key, before });
            loading.load(Change::Forget { key, realm, before });
        }
    }
    assert_eq!(loading.withheld(1), [None; 2]);
}
