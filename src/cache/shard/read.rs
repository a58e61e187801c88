//! Lookups, and the rules for when a record may be believed.

use super::{Shard, TRANSIENT_TTL, device};
use crate::cache::table::Slot;
use crate::cache::{Evidence, Flags, Hash, Profile};
use crate::types::{Imsi, Key, Node, Reason, System};
use std::{ops::Deref, sync::Arc};

/// An entry, for a worker that may not own it.
#[derive(Clone, Debug)]
pub struct Found<P = Arc<Profile>> {
    /// Its node may not be the one that was asked for.
    pub key: Key,
    pub imsi: Option<Imsi>,
    pub temporary: Option<Key>,
    pub device: u64,
    /// Under a TLLI; 0 if unknown.
    pub cell: u64,
    pub profile: P,
    stamp: u64,
    version: u32,
}

/// Whether a record is that of the phone that comes with `evidence` under `key`.
/// `LinkNotShown` means that nothing speaks either way.
pub fn judge(
    found: &Found<impl Deref<Target = Profile>>,
    key: Key,
    evidence: &Evidence,
) -> Result<(), Reason> {
    fn differ<T: PartialEq>(a: Option<T>, b: Option<T>) -> bool {
        a.zip(b).is_some_and(|(a, b)| a != b)
    }
    let facts = found.profile.facts();
    if differ(found.imsi, evidence.imsi) || !key.is_imsi() && differ(facts.realm, evidence.realm) {
        return Err(Reason::IdentityDiffers);
    }
    if key.system() == System::Gprs {
        return Ok(());
    }
    let devices_known = found.device != 0 && evidence.device != 0;
    if devices_known && found.device != evidence.device {
        return Err(Reason::ImeisvDiffers);
    }
    if differ(facts.security, evidence.security) {
        return Err(Reason::SecurityDiffers);
    }
    let shown = if key.is_imsi() {
        !facts.flags.contains(Flags::BLIND) || facts.flags.contains(Flags::BOUND)
    } else {
        let in_scope = [key.node, Node::ANY].contains(&found.key.node)
            || evidence.roams && facts.realm.is_some() && evidence.realm.is_some();
        in_scope && facts.flags.intersects(Flags::SHOWN | Flags::BOUND)
    };
    if shown || devices_known { Ok(()) } else { Err(Reason::LinkNotShown) }
}

impl Shard {
    /// The entry that best fits a key: its node's, a bound one, or on S1 and N2 another node's.
    #[inline]
    pub fn find(&self, key: Key, realm: Option<u64>) -> Option<Found> {
        let hash = self.hash(key);
        let slot = self.resolve(key, hash, realm)?;
        Some(Found {
            version: self.commons.trust.version(hash),
            ..self.found(&slot, self.pool.get(slot.profile()).clone())
        })
    }

    #[inline]
    pub(super) fn resolve(&self, key: Key, hash: Hash, realm: Option<u64>) -> Option<Slot> {
        if let Some(own) = self
            .table(key)
            .get(key, hash)
            .filter(|slot| self.covers(key, realm, slot) && !self.has_expired(slot))
        {
            return Some(own);
        }
        let others = self
            .table(key)
            .siblings(key.id(), hash)
            .filter(|slot| self.covers(key, realm, slot) && !self.has_expired(slot));
        others.max_by_key(|slot| (slot.node == Node::ANY, slot.stamp)).copied()
    }

    /// Whether an entry of the key's id may be of the same phone.
    pub(super) fn covers(&self, key: Key, realm: Option<u64>, slot: &Slot) -> bool {
        match key.system() {
            _ if key.is_imsi() || key.node == Node::ANY => true,
            System::Gprs => [key.node, Node::ANY].contains(&slot.node),
            _ => realm.is_none_or(|realm| {
                self.pool.get(slot.profile()).facts().realm.is_none_or(|held| held == realm)
            }),
        }
    }

    #[inline]
    pub(super) fn view(&self, slot: &Slot) -> Found<&Profile> {
        self.found(slot, self.pool.get(slot.profile()))
    }

    #[inline(always)]
    fn found<P>(&self, slot: &Slot, profile: P) -> Found<P> {
        let (key, device) = (slot.key(), device(slot));
        Found {
            key,
            imsi: slot.imsi(),
            temporary: slot.temporary(),
            device,
            cell: if device == slot.detail { 0 } else { slot.detail },
            profile,
            stamp: slot.stamp,
            version: 0,
        }
    }

    /// Whether an entry that another worker sent is still as it was.
    pub fn is_current(&self, found: &Found) -> bool {
        found.version == self.commons.trust.version(self.hash(found.key))
            && found.stamp + self.commons.ttl > self.now
    }

    /// Why a record must not be supplied, whoever asks.
    pub fn withheld(&self, found: &Found) -> Option<Reason> {
        let lost = || {
            self.is_doubted(
                found.stamp,
                [found.temporary, found.imsi.map(|imsi| Key::imsi(found.key.system(), imsi))],
            )
        };
        self.commons
            .trust
            .withheld(found.key.system(), found.profile.flags(), found.stamp)
            .or_else(|| lost().then_some(Reason::Unconfirmed))
    }

    pub(super) fn has_expired(&self, slot: &Slot) -> bool {
        let age = self.now.saturating_sub(slot.stamp);
        age >= self.commons.ttl
            || age >= TRANSIENT_TTL
                && slot.key().system() == System::Gprs
                && self.flags(slot).contains(Flags::TRANSIENT)
    }

    /// Whether a message about this key may have been lost since `stamp`.
    pub fn has_lost(&self, key: Key, stamp: u64) -> bool {
        self.is_doubted(stamp, [Some(key), None])
    }

    /// Whether a change to a record with these keys was lost after its stamp.
    fn is_doubted(&self, stamp: u64, keys: [Option<Key>; 2]) -> bool {
        let trust = &self.commons.trust;
        stamp <= trust.latest_doubt()
            && keys.into_iter().flatten().any(|key| trust.is_doubted(self.hash(key), stamp))
    }

    /// Whether an entry is in a doubt that its stamp holds, and a new stamp would hide.
    #[inline]
    pub(super) fn is_suspect(&self, slot: &Slot, loading_counts: bool) -> bool {
        let trust = &self.commons.trust;
        let floor = trust.floor().max(if loading_counts { trust.loading_since() } else { 0 });
        slot.stamp < floor || self.is_doubted(slot.stamp, [Some(slot.key()), slot.linked()])
    }
}
