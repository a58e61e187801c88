//! The rules of merging. tests/e2e/test_group.py runs appliances on real servers.

use super::claims::{Claim, Claims, Deletion};
use super::row::{Content, Demand, Row};
use crate::cache::Flags;
use crate::types::{Key, Node, QMC_CONFIG, RADIO, System};

fn imsi(last: u8) -> Key {
    Key::imsi(System::Eps, format!("00101000000000{last}").parse().unwrap())
}

fn tmsi(value: u64, node: u32) -> Key {
    Key::temporary(System::Eps, value, Node(node))
}

/// A record that is only used at `time`.
fn used(writer: u64, time: u64, capability: Option<u8>) -> Row {
    let mut content = Content::default();
    content.parts[RADIO] = capability.map(|octet| [octet; 20]);
    Row { writer, seen_at: time, content, ..Row::default() }
}

fn taught(writer: u64, time: u64, capability: Option<u8>) -> Row {
    Row { taught_from: time, taught_at: time, ..used(writer, time, capability) }
}

fn linked(mut row: Row, link: Key) -> Row {
    (row.content.link, row.linked_at, row.marked_at) = (Some(link), row.seen_at, row.seen_at);
    row
}

fn merged<'a>(offers: impl IntoIterator<Item = &'a Row>) -> Row {
    let mut row = Row::default();
    for offer in offers {
        row.merge(offer);
        row.writer = offer.writer;
    }
    row
}

fn capability(row: &Row) -> Option<u8> {
    row.content.parts[RADIO].map(|digest| digest[0])
}

#[test]
fn the_newest_write_wins_in_any_order_and_however_often_it_is_sent() {
    for seed in 0..2000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut offers, mut newest, mut link) = (Vec::new(), None, None);
        for time in (10..100).step_by(10) {
            let (writer, value) = (random.u64(1..4), random.bool().then(|| random.u8(..3)));
            let offer = if time == 10 || random.bool() {
                newest = value;
                taught(writer, time, value)
            } else {
                used(writer, time, value)
            };
            offers.push(if random.bool() {
                linked(offer, *link.insert(tmsi(random.u64(..3), 1)))
            } else {
                offer
            });
        }
        offers.extend(offers.clone());
        random.shuffle(&mut offers);
        let row = merged(&offers);
        assert_eq!((capability(&row), row.content.link), (newest, link), "seed {seed}");
        assert!(!row.content.is_unconfirmed(), "seed {seed}");
    }
}

#[test]
fn a_write_found_by_a_scan_is_doubted_only_against_one_that_it_may_precede() {
    let found = Row { taught_from: 20, ..taught(1, 40, Some(1)) };
    for (other, wins, doubted) in [(10, 1, false), (30, 1, true), (50, 2, false)] {
        let other = taught(2, other, Some(2));
        for row in [merged([&found, &other]), merged([&other, &found])] {
            assert_eq!((capability(&row), row.content.is_unconfirmed()), (Some(wins), doubted));
        }
    }
    let own = merged([&taught(1, 30, Some(2)), &found]);
    assert_eq!((capability(&own), own.content.is_unconfirmed()), (Some(1), false));
}

#[test]
fn use_elsewhere_does_not_clear_a_mark() {
    let first = linked(taught(1, 10, Some(1)), tmsi(1, 1));
    let mut blind = Row { marked_at: 20, content: first.content.clone(), ..used(1, 20, None) };
    blind.content.facts.flags = Flags::GUTI_MAY_HAVE_CHANGED;
    let later = Row { content: first.content.clone(), ..used(2, 30, None) };
    assert_eq!(merged([&first, &blind, &later]).content.facts.flags, Flags::GUTI_MAY_HAVE_CHANGED);
}

/// The rows of two phones that held one S-TMSI, from 10 and from 30, after a deletion that names it.
fn after_deletion(at: u64, core_pool: Option<u64>, second_node: u32) -> [(Option<u8>, bool); 2] {
    let holders = [(1, 10, tmsi(7, 1)), (2, 30, tmsi(7, second_node))];
    let mut history = Claims::default();
    history.delete(Deletion { at, core_pool });
    for (phone, since, link) in holders.into_iter().rev() {
        history.claim(Claim { since, link, owner: imsi(phone), core_pool: Some(5) }, true);
    }
    let demands = Claims::decode(&history.encode()).unwrap().settle();
    holders.map(|(phone, since, link)| {
        let mut row = linked(taught(1, since, Some(phone)), link);
        let own = demands.iter().filter(|(key, _)| *key == imsi(phone));
        own.clone().for_each(|&(key, demand)| row.obey(key, demand, 0));
        let once = row.clone();
        own.for_each(|&(key, demand)| row.obey(key, demand, 0));
        assert_eq!(row, once);
        (capability(&row), row.content.link.is_some())
    })
}

#[test]
fn a_deletion_by_temporary_identity_clears_whoever_then_held_it() {
    assert_eq!(after_deletion(5, None, 1), [(Some(1), false), (Some(2), true)]);
    assert_eq!(after_deletion(20, Some(5), 1), [(None, false), (Some(2), true)]);
    assert_eq!(after_deletion(40, None, 1), [(Some(1), false), (None, true)]);
    assert_eq!(after_deletion(40, None, 2), [(None, true), (None, true)]);
    assert_eq!(after_deletion(40, Some(6), 2), [(Some(1), true), (Some(2), true)]);
}

#[test]
fn a_claim_that_no_longer_fits_loses_its_identity() {
    let mut history = Claims::default();
    for node in 1..=17 {
        let link = Key::temporary(System::Gprs, 7, Node(node));
        history.claim(Claim { since: node.into(), link, owner: link, core_pool: None }, true);
    }
    let link = Key::temporary(System::Gprs, 7, Node(1));
    assert_eq!(history.settle(), [(link, Demand::Unlink { link, since: 1, until: 17 })]);
    assert_eq!(history.settle(), []);
}

#[test]
fn a_deletion_keeps_the_qmc_configurations() {
    let mut row = taught(1, 10, Some(1));
    row.content.parts[QMC_CONFIG] = Some([9; 20]);
    row.obey(imsi(1), Demand::Clear { at: 20, held: None }, 0);
    assert_eq!((capability(&row), row.content.parts[QMC_CONFIG]), (None, Some([9; 20])));
}

#[test]
fn a_row_of_layout_1_reads_back_and_a_cut_one_does_not() {
    let mut row = linked(taught(1, 3, Some(0xaa)), tmsi(7, 9));
    (row.generation, row.content.device) = (2, 4);
    (row.content.facts.flags, row.content.facts.core_pool) = (Flags::GUTI_CONFIRMED, Some(5));
    let numbers = [1, 2, 3, 3, 3, 3, 3, 4].map(|n| format!("{n:016x}")).concat();
    let rest = format!("5000000000000007 00000009 0001 00 01{:016x} 01{}", 5, "aa".repeat(20));
    let octets = hex::decode((numbers + &rest + &"00".repeat(7)).replace(' ', "")).unwrap();
    assert_eq!((row.encode(), Row::decode(&octets)), (octets.clone(), Some(row)));
    assert!((0..octets.len()).all(|cut| Row::decode(&octets[..cut]).is_none()));
}
