//! The other members, as their heartbeats show them.

use super::layout::Meta;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

struct Peer {
    /// The time in its newest heartbeat.
    at: u64,
    heard: Instant,
    /// Redis has lost its heartbeat, so that its absence says nothing.
    erased: bool,
}

#[derive(Default)]
pub struct Peers(BTreeMap<u64, Peer>);

impl Peers {
    /// Silence counts only while Redis is reached: the peers need time to come back too.
    pub fn wait_anew(&mut self) {
        let now = Instant::now();
        self.0.values_mut().for_each(|peer| peer.heard = now);
    }

    pub fn erase(&mut self) {
        self.wait_anew();
        self.0.values_mut().for_each(|peer| peer.erased = true);
    }

    pub fn review(&mut self, metas: &[Meta], own: u64) {
        let beats = metas.iter().flat_map(|meta| &meta.beats);
        for (&id, beat) in beats.filter(|(id, beat)| **id != own && beat.published.is_some()) {
            let (at, heard) = (beat.at, Instant::now());
            let peer = self.0.entry(id).or_insert_with(|| {
                log::info!("group: member {id:016x} is a peer");
                Peer { at, heard, erased: false }
            });
            if at > peer.at {
                (peer.at, peer.heard) = (at, heard);
            }
        }
        self.0.retain(|id, peer| {
            let mut beats = metas.iter().map(|meta| meta.beats.get(id));
            peer.erased &= beats.clone().any(|beat| beat.is_none());
            let stays =
                peer.erased || beats.any(|beat| beat.is_some_and(|b| b.published.is_some()));
            if !stays {
                log::info!("group: member {id:016x} has left");
            }
            stays
        });
    }

    /// The time before which every peer's changes are in this partition.
    pub fn published(&self, meta: &Meta) -> u64 {
        let time = |(id, peer): (&u64, &Peer)| match meta.beats.get(id) {
            Some(beat) => beat.published,
            None => peer.erased.then_some(0),
        };
        self.0.iter().filter_map(time).min().unwrap_or(u64::MAX)
    }

    pub fn silent_for(&self, time: Duration) -> Option<u64> {
        let silent = self.0.iter().find(|(_, peer)| peer.heard.elapsed() > time);
        silent.map(|(id, _)| *id)
    }

    pub fn contains(&self, id: u64) -> bool {
        self.0.contains_key(&id)
    }

    pub fn remove(&mut self, id: u64) {
        self.0.remove(&id);
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }
}
