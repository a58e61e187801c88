//! Merges a batch of this appliance's changes into Redis.

use super::claims::{Claim, Claims, Deletion, scope};
use super::layout::{Layout, Place, Write};
use super::row::{Demand, Row};
use crate::types::Key;
use anyhow::Result;
use foldhash::HashMap;

/// A record as this appliance holds it.
pub struct Offer {
    pub key: Key,
    pub row: Row,
    /// It comes from a scan, and is written only where it says something new.
    pub scanned: bool,
    /// Its last write was made here.
    pub own: bool,
    /// Whether `row.linked_at` is exact, and not only a lower bound.
    pub exact: bool,
    /// It renews only a row of this generation or later.
    pub renews_from: u64,
    /// Whether it may make a row. If not, the record may have been deleted unseen.
    pub creates: bool,
    /// It is offered as unconfirmed, although this appliance does not yet hold it so.
    pub doubted: bool,
}

#[derive(Default)]
pub struct Batch {
    pub offers: Vec<Offer>,
    pub forgets: Vec<(Key, Deletion)>,
}

/// All that a batch does to one row.
#[derive(Default)]
struct Work<'a> {
    offer: Option<&'a Offer>,
    demands: Vec<Demand>,
}

impl Batch {
    /// Gives the keys under which this appliance may now hold something else than Redis.
    pub fn publish(&self, layout: &mut Layout, writer: u64, generation: u64) -> Result<Vec<Key>> {
        let mut work: HashMap<Key, Work<'_>> = HashMap::default();
        for offer in &self.offers {
            work.entry(offer.key).or_default().offer = Some(offer);
        }
        let by_imsi = self.forgets.iter().filter(|(key, _)| key.is_imsi());
        let by_imsi =
            by_imsi.map(|&(key, Deletion { at, .. })| (key, Demand::Clear { at, held: None }));
        for (key, demand) in by_imsi.chain(self.claim(layout)?) {
            work.entry(key).or_default().demands.push(demand);
        }
        let work: Vec<_> = work.into_iter().collect();
        let places: Vec<_> = work.iter().map(|(key, _)| Place::Record(*key)).collect();
        let mut differs = vec![false; work.len()];
        layout.update(&places, |index, old| {
            let (key, work) = &work[index];
            let write;
            (write, differs[index]) = work.on(*key, old.and_then(Row::decode), writer, generation);
            write
        })?;
        let stale = work.iter().zip(differs).filter(|(_, differs)| *differs);
        Ok(stale.map(|((key, _), _)| *key).collect())
    }

    /// Enters the batch in the histories of its temporary identities.
    fn claim(&self, layout: &mut Layout) -> Result<Vec<(Key, Demand)>> {
        let mut news: HashMap<u64, (Vec<_>, Vec<_>)> = HashMap::default();
        for offer in &self.offers {
            if let Some(link) = offer.row.content.link {
                news.entry(link.id()).or_default().0.push((link, offer));
            }
        }
        for (key, deletion) in self.forgets.iter().filter(|(key, _)| !key.is_imsi()) {
            news.entry(key.id()).or_default().1.push(*deletion);
        }
        let news: Vec<_> = news.into_iter().collect();
        let places: Vec<_> = news.iter().map(|(id, _)| Place::Claims(*id)).collect();
        let mut demands = vec![Vec::new(); news.len()];
        layout.update(&places, |index, old| {
            let (offers, deletions) = &news[index].1;
            let mut history = old.and_then(Claims::decode).unwrap_or_default();
            for &(link, offer) in offers {
                let claim = Claim {
                    since: offer.row.linked_at,
                    link,
                    owner: offer.key,
                    core_pool: scope(link, offer.row.content.facts.core_pool),
                };
                history.claim(claim, offer.exact);
            }
            deletions.iter().for_each(|&deletion| history.delete(deletion));
            demands[index] = history.settle();
            let new = history.encode();
            let in_use = offers.iter().any(|(_, offer)| !offer.scanned);
            if in_use || old != Some(&new) { Write::New(new) } else { Write::None }
        })?;
        Ok(demands.concat())
    }
}

impl Work<'_> {
    /// What becomes of the row, and whether this appliance must then read it.
    fn on(&self, key: Key, old: Option<Row>, writer: u64, generation: u64) -> (Write, bool) {
        let mut row = old.clone().unwrap_or_default();
        if let Some(offer) = self.offer {
            let content = &offer.row.content;
            if old.is_none() && !offer.creates {
                return (Write::None, true);
            }
            let worthless = content.is_void() || content.is_unconfirmed();
            if old.is_none() && offer.scanned && worthless && offer.row.taught_at == 0 {
                return (Write::None, false);
            }
            let mut offered = offer.row.clone();
            if row.generation < offer.renews_from {
                offered.generation = 0;
            }
            // A scan's stamps may come from Redis itself, and a doubt that it finds is local.
            if offer.scanned && old.is_some() && (content.is_unconfirmed() || !offer.own) {
                offered.seen_at = 0;
            }
            row.merge(&offered);
        }
        self.demands.iter().for_each(|&demand| row.obey(key, demand, generation));
        let mut held = row.content_in(generation);
        let Some(offer) = self.offer else {
            if row == old.clone().unwrap_or_default() {
                return (Write::None, false);
            }
            let foreign = old.is_some_and(|old| old.writer != writer);
            return (Write::New(Row { writer, ..row }.encode()), foreign);
        };
        // Facts without a capability or an identity serve nothing.
        if held.is_void() {
            (held.device, held.facts) = (offer.row.content.device, offer.row.content.facts);
        }
        let differs = held != offer.row.content || offer.doubted;
        let write = match old {
            Some(old)
                if offer.scanned
                    && (&old.content, old.generation) == (&row.content, row.generation) =>
            {
                if offer.own && !differs && old.writer != writer {
                    Write::Quiet(Row { writer, ..old }.encode())
                } else {
                    Write::None
                }
            }
            Some(old) if old == row => Write::None,
            _ => Write::New(Row { writer, ..row }.encode()),
        };
        (write, differs)
    }
}
