//! Reads blocks of records back into changes.

use super::encode::DICTIONARY;
use super::format::{Blocks, Fault, JournalHeader, Octets, Place, Snapshot, Status, tag};
use crate::cache::{Blob, Change, Facts, Flags, Parts, Profile, Record, Store, Tracking};
use crate::types::{Area, Key, Kind, NasCount, Node, Stamp, System, Tunnel, Tunnels};
use foldhash::fast::RandomState;
use hashbrown::HashMap;
use smallvec::SmallVec;
use std::{num::NonZeroU32, sync::Arc};

/// The most profiles that a stream remembers, for its records to share.
const PROFILES: usize = 1 << 16;

/// A record as it stands in a block.
enum Raw<'a> {
    Reset,
    Capability(&'a [u8]),
    Put(Put<'a>),
    Deletion(Change),
}

struct Put<'a> {
    key: Key,
    link: Option<Key>,
    device: u64,
    stamp: Stamp,
    tracking: Tracking,
    profile: &'a [u8],
}

#[inline]
fn key(octets: &mut Octets<'_>) -> Result<Key, Fault> {
    let id = octets.u64()?;
    let node = if id >> 60 < 4 { 0 } else { octets.u32()? };
    Key::from_id(id, Node(node)).ok_or(Fault::Record("an impossible identity"))
}

/// Which of the next fields follow.
#[inline]
fn present<const N: usize>(octets: &mut Octets<'_>) -> Result<[bool; N], Fault> {
    match octets.u8()? {
        bits if bits >> N == 0 => Ok(std::array::from_fn(|at| bits >> at & 1 != 0)),
        _ => Err(Fault::Record("an unknown field")),
    }
}

#[inline]
fn word_if(present: bool, octets: &mut Octets<'_>) -> Result<Option<u64>, Fault> {
    present.then(|| octets.u64()).transpose()
}

/// A profile's facts, and a bit for each part whose capability's number follows.
#[inline]
fn facts(octets: &mut Octets<'_>) -> Result<(Facts, u8), Fault> {
    let flags = Flags::from_bits(octets.u16()?).ok_or(Fault::Record("an unknown flag"))?;
    let held = octets.u8()?;
    let [security, core_pool, area, gateway] = present(octets)?;
    let (security, core_pool) = (word_if(security, octets)?, word_if(core_pool, octets)?);
    Ok((
        Facts {
            flags,
            security,
            core_pool,
            area: area.then(|| octets.u32().map(Area)).transpose()?,
            gateway: gateway.then(|| octets.u32()).transpose()?,
        },
        held,
    ))
}

#[inline]
fn tracking(octets: &mut Octets<'_>) -> Result<Tracking, Fault> {
    let mut tunnels = Tunnels::default();
    [octets.u32()?, octets.u32()?]
        .into_iter()
        .filter_map(NonZeroU32::new)
        .for_each(|tunnel| tunnels.push(Tunnel(tunnel)));
    Ok(Tracking {
        tunnels,
        reported: octets.u32()?,
        count: NasCount(octets.u16()?),
        bits: octets.u16()?,
    })
}

#[inline]
fn put<'a>(octets: &mut Octets<'a>) -> Result<Put<'a>, Fault> {
    let (own, stamp) = (key(octets)?, octets.u64()?);
    let [linked, device, is_tracked] = present(octets)?;
    let link = linked.then(|| key(octets)).transpose()?;
    if link.is_some_and(|link| {
        own.is_temporary() || !link.is_temporary() || link.system() != own.system()
    }) {
        return Err(Fault::Record("an impossible link"));
    }
    let device = word_if(device, octets)?.unwrap_or(0);
    // Version 1 does not say when the capability last passed.
    let tracking = match (is_tracked, own.system()) {
        (true, _) => tracking(octets)?,
        (false, System::Gprs) => Tracking::default(),
        (false, _) => Tracking::reported_at(stamp),
    };
    let start = octets.0;
    let (_, held) = facts(octets)?;
    octets.take(4 * held.count_ones() as usize)?;
    Ok(Put {
        key: own,
        link,
        device,
        stamp,
        tracking,
        profile: &start[..start.len() - octets.0.len()],
    })
}

#[inline]
fn record<'a>(octets: &mut Octets<'a>) -> Result<Raw<'a>, Fault> {
    Ok(match octets.u8()? {
        tag::RESET => Raw::Reset,
        tag::CAPABILITY => {
            let len = octets.u32()?;
            Raw::Capability(octets.take(len as usize)?)
        }
        tag::PUT => Raw::Put(put(octets)?),
        tag::REMOVE => Raw::Deletion(Change::Remove {
            key: key(octets)?,
            before: octets.u64()?.saturating_add(1),
        }),
        tag::FORGET => Raw::Deletion(Change::Forget {
            key: key(octets)?,
            before: octets.u64()?,
            core_pool: word_if(present::<1>(octets)?[0], octets)?,
        }),
        _ => return Err(Fault::Record("an unknown type")),
    })
}

type Profiles = HashMap<SmallVec<[u8; 32]>, Arc<Profile>, RandomState>;

/// What a stream has defined since its last reset.
#[derive(Default)]
struct Dictionary {
    /// None where the store had no room.
    blobs: Vec<Option<Blob>>,
    /// By their octets: for each system, the trusted ones and those in doubt.
    profiles: [[Profiles; 2]; System::ALL.len()],
}

impl Dictionary {
    /// None if the store had no room for one of its capabilities.
    #[inline]
    fn profile(&mut self, put: &Put<'_>, in_doubt: bool) -> Result<Option<Arc<Profile>>, Fault> {
        let system = put.key.system();
        let known = &mut self.profiles[system as usize][usize::from(in_doubt)];
        if let Some(profile) = known.get(put.profile) {
            return Ok(Some(profile.clone()));
        }
        let mut octets = Octets(put.profile);
        let (mut facts, held) = facts(&mut octets)?;
        if in_doubt {
            facts.flags |= Flags::UNCONFIRMED;
        }
        let mut parts = Parts::default();
        for (at, part) in (parts.iter_mut().enumerate()).filter(|(at, _)| held >> at & 1 != 0) {
            let fits =
                |blob: &Blob| Kind::at(system, at).is_some_and(|k| blob.len() <= k.max_len());
            match self.blobs.get(octets.u32()? as usize) {
                Some(Some(blob)) if fits(blob) => *part = Some(blob.clone()),
                Some(None) => return Ok(None),
                _ => return Err(Fault::Record("an impossible capability")),
            }
        }
        if known.len() == PROFILES {
            known.clear();
        }
        let profile = Arc::new(Profile::new(parts, facts));
        known.insert(put.profile.into(), profile.clone());
        Ok(Some(profile))
    }
}

struct Stream {
    /// The position after the last block.
    next: u64,
    /// None until a reset. What precedes the first one is in the snapshot.
    dictionary: Option<Dictionary>,
}

/// Turns blocks into changes. They must come in the order in which they were written.
pub struct Decoder<'a> {
    store: &'a Store,
    doubt: Stamp,
    /// Whether each record's tracking was written at a clean stop.
    pub is_tracking_current: bool,
    run: u64,
    streams: HashMap<u32, Stream, RandomState>,
    /// Whether a part of some stream was missing.
    pub has_gap: bool,
    /// The records that were left out because the store had no room for their capability.
    pub unstored: u64,
}

impl<'a> Decoder<'a> {
    /// Records older than `doubt` come out unconfirmed.
    pub fn new(store: &'a Store, doubt: Stamp) -> Self {
        Self {
            store,
            doubt,
            is_tracking_current: false,
            run: 0,
            streams: HashMap::default(),
            has_gap: false,
            unstored: 0,
        }
    }

    pub fn block(
        &mut self,
        place: Place,
        records: &[u8],
        out: &mut impl FnMut(Change),
    ) -> Result<(), Fault> {
        if std::mem::replace(&mut self.run, place.run) != place.run {
            self.streams.clear();
        }
        let stream = self
            .streams
            .entry(place.worker)
            .or_insert(Stream { next: place.position, dictionary: None });
        if place.position > stream.next {
            (self.has_gap, stream.dictionary) = (true, None);
        }
        // After a crash, a ring may still hold what had just reached the journal.
        let repeated = stream.next.saturating_sub(place.position);
        let mut octets = Octets(records.get(repeated as usize..).unwrap_or_default());
        stream.next = (stream.next).max(place.position.saturating_add(records.len() as u64));
        // It stays out after a fault, since later numbers would name the wrong capabilities.
        let mut dictionary = stream.dictionary.take();
        while !octets.0.is_empty() {
            match (record(&mut octets)?, &mut dictionary) {
                (Raw::Reset, _) => dictionary = Some(Dictionary::default()),
                (_, None) => {}
                (Raw::Capability(_), Some(known)) if known.blobs.len() == DICTIONARY => {
                    return Err(Fault::Record("one capability too many"));
                }
                (Raw::Capability(octets), Some(known)) => {
                    known.blobs.push(self.store.intern(octets).ok());
                }
                (Raw::Deletion(change), _) => out(change),
                (Raw::Put(put), Some(known)) => {
                    match known.profile(&put, put.stamp < self.doubt)? {
                        Some(profile) => out(Change::Restore(Record {
                            key: put.key,
                            link: put.link,
                            device: put.device,
                            stamp: put.stamp,
                            profile,
                            tracking: if self.is_tracking_current && put.stamp >= self.doubt {
                                put.tracking
                            } else {
                                put.tracking.after_a_gap()
                            },
                        })),
                        // What it replaced must not stand in for it.
                        None => {
                            self.unstored += 1;
                            let (key, before) = (put.key, put.stamp.saturating_add(1));
                            out(Change::Remove { key, before });
                        }
                    }
                }
            }
        }
        stream.dictionary = dictionary;
        Ok(())
    }
}

/// Gives only the [`Change::Forget`]s of a block, which depend on no other record.
pub fn forgets(records: &[u8], out: &mut impl FnMut(Change)) -> Result<(), Fault> {
    let mut octets = Octets(records);
    while !octets.0.is_empty() {
        if let Raw::Deletion(change @ Change::Forget { .. }) = record(&mut octets)? {
            out(change);
        }
    }
    Ok(())
}

/// Reads octets as each kind of state file, and as the records behind a checksum, for fuzzing.
pub fn read_any(octets: &[u8]) -> Vec<Change> {
    let store = Store::new(1 << 20);
    let mut decoder = Decoder::new(&store, 0);
    let mut changes = Vec::new();
    let mut out = |change| changes.push(change);
    let number = (Snapshot::read(octets).map(|header| header.number))
        .or_else(|_| JournalHeader::read(octets).map(|header| header.number));
    if let Ok(number) = number {
        let mut blocks = Blocks::new(&octets[super::format::HEADER_LEN..], number);
        while let Ok(Some((place, records))) = blocks.next() {
            _ = decoder.block(place, records, &mut out);
        }
    } else if Status::read(octets).is_err() {
        _ = decoder.block(Place::default(), octets, &mut out);
    }
    changes
}
