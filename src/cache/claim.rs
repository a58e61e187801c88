//! An S-TMSI or a tunnel has gone to another phone, and the record that had it gives it up.

use super::aliases::Alias;
use super::mark::mark_entry;
use super::profile::Flags;
use super::record::Origin;
use super::record_command::{Action, Claim, Effects, Invalidation};
use super::slot::Slot;
use super::step::Step;
use super::tables::Tables;
use super::tracking::Guti;
use crate::types::{Node, Reason, System};

pub(super) fn claim(tables: &mut Tables, step: &mut Step<'_, impl Effects>, claim: Claim) {
    let Some(&old) = tables.holder(step.hash, claim.alias) else { return };
    if old.key().system() != step.key.system()
        || claim.by == Some(tables.commons.seed.locate(old.key()))
    {
        return;
    }
    if claim.crowds_out {
        return tables.evict(step, old, Reason::Evicted);
    }
    let is_temporary = matches!(claim.alias, Alias::Temporary(_));
    let own_core_pool = tables.pool.get(old.profile()).facts().core_pool;
    // Pools have identities of their own, and may share a gateway.
    if is_temporary && !tables.covers(step.key, claim.core_pool, &old) {
        return;
    }

    // On the wire the two may have crossed in the rings, and neither keeps it. Otherwise the newer does.
    if old.stamp > step.cause.stamp
        && step.cause.origin != Origin::Api
        && let Some(claimant) = claim.by
    {
        let key = old.linked().filter(|_| is_temporary).unwrap_or(old.key());
        step.send_to_holder(
            claimant,
            key,
            Action::Claim(Claim { core_pool: own_core_pool, by: None, ..claim }),
        );
        if step.cause.origin != Origin::Wire {
            return;
        }
    }

    match claim.alias {
        Alias::Tunnel(tunnel) => {
            let mut slot = old;
            slot.tracking.tunnels = old.tracking.tunnels.without(tunnel);
            // TS 23.401 5.3.8: with its last bearer a phone is detached, and its S-TMSI is free.
            if slot.tracking.tunnels.is_empty() && step.key.system() == System::Eps {
                slot.tracking.set_guti(Guti::MayHaveChanged);
            }
            keep_if_reachable(tables, step, old, slot);
        }
        // Another node of the same pool may or may not hand out the same identities.
        Alias::Temporary(_)
            if ![old.node, Node::ANY].contains(&step.key.node) && old.node != Node::ANY =>
        {
            mark_entry(tables, step, old, Invalidation::GUTI_MAY_HAVE_CHANGED);
        }
        Alias::Temporary(_)
            if old.tracking.tunnels.is_empty()
                || old.tracking.is_named()
                || tables.flags(&old).intersects(Flags::VOUCHED) =>
        {
            mark_entry(tables, step, old, Invalidation::UNLINK);
        }
        // Its tunnel will show it under its new identity.
        Alias::Temporary(_) => {
            let mut slot = old;
            slot.set_temporary(None);
            slot.tracking.set_guti(Guti::MayHaveChanged);
            keep_if_reachable(tables, step, old, slot);
        }
    }
}

/// A record without an IMSI goes once nothing can lead to it.
fn keep_if_reachable(
    tables: &mut Tables,
    step: &mut Step<'_, impl Effects>,
    old: Slot,
    slot: Slot,
) {
    let has_identity = slot.link != 0
        && (slot.tracking.is_named() || slot.tracking.guti() != Guti::MayHaveChanged);
    if slot.key().is_imsi() || has_identity || !slot.tracking.tunnels.is_empty() {
        tables.store_tracking(step, &old, slot);
    } else {
        tables.evict(step, old, Reason::IdentityReused);
    }
}
