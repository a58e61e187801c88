//! An entry that a lookup has found, for a worker that may not own it.

use super::aliases::Alias;
use super::blob::Blob;
use super::profile::{Flags, Profile};
use super::record::Record;
use super::slot::Slot;
use super::tracking::{PagingIndex, Tracking};
use crate::types::{Access, Imsi, Key, NB_IOT_RADIO, Node, RADIO, Stamp};
use std::sync::Arc;

#[derive(Clone, Debug)]
pub struct Found {
    /// What it is written under. A TLLI's node may not be the one that was asked for.
    pub key: Key,
    pub imsi: Option<Imsi>,
    pub temporary: Option<Key>,
    /// The core node that last served the phone.
    pub node: Node,
    pub device: u64,
    /// Under a TLLI; 0 if unknown.
    pub cell: u64,
    pub tracking: Tracking,
    pub stamp: Stamp,
    pub profile: Arc<Profile>,
}

impl Found {
    #[inline(always)]
    pub(super) fn new(slot: &Slot, profile: Arc<Profile>) -> Self {
        let key = slot.key();
        Self {
            key,
            imsi: slot.imsi(),
            temporary: slot.temporary(),
            node: slot.node,
            device: slot.device(),
            cell: if key.is_tlli() { slot.detail } else { 0 },
            tracking: slot.tracking,
            stamp: slot.stamp,
            profile,
        }
    }

    /// As [`Self::new`], for an S1 or N2 record.
    #[inline(always)]
    pub(super) fn of_holder(slot: &Slot, profile: Arc<Profile>) -> Self {
        let Slot { id, link, node, detail: device, tracking, stamp, .. } = *slot;
        let (key, temporary) =
            (Key { id, node: Node::ANY }, (link != 0).then_some(Key { id: link, node }));
        Self {
            key,
            imsi: key.as_imsi(),
            temporary,
            node,
            device,
            cell: 0,
            tracking,
            stamp,
            profile,
        }
    }

    /// A record as a lookup on the wire would find it.
    pub fn of_record(record: &Record) -> Self {
        let Record { key, device, stamp, tracking, .. } = *record;
        let (imsi, temporary, profile) =
            (record.imsi(), record.temporary(), record.profile.clone());
        let node = temporary.map_or(Node::ANY, |temporary| temporary.node);
        Self { key, imsi, temporary, node, device, cell: 0, tracking, stamp, profile }
    }

    /// Whether it has the tunnel, or the temporary identity at any node.
    #[inline]
    pub fn holds(&self, alias: Alias) -> bool {
        match alias {
            Alias::Temporary(key) => self.temporary.is_some_and(|own| own.id() == key.id()),
            Alias::Tunnel(tunnel) => self.tracking.tunnels.contains(tunnel),
        }
    }

    #[inline]
    pub fn paging_index(&self) -> Option<u16> {
        match (self.imsi, self.tracking.paging_index()) {
            (Some(imsi), _) => Some(imsi.paging_index()),
            (_, PagingIndex::Known(index)) => Some(index),
            _ => None,
        }
    }

    /// The access of its ordinary radio capability, as far as that was known when it passed.
    #[inline(always)]
    pub fn access(&self) -> Access {
        self.profile.facts().area.map_or(Access::Wideband, Access::Like)
    }

    /// The radio capability for the access that the phone last used, or else the other.
    #[inline(always)]
    pub fn radio(&self) -> Option<(&Blob, Access)> {
        let parts = self.profile.parts();
        let ordinary = parts[RADIO].as_ref().map(|radio| (radio, self.access()));
        let nb_iot = || parts[NB_IOT_RADIO].as_ref().map(|radio| (radio, Access::NbIot));
        if self.profile.flags().contains(Flags::NB_IOT) {
            nb_iot().or(ordinary)
        } else {
            ordinary.or_else(nb_iot)
        }
    }
}
