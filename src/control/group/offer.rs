//! Puts a member's notes into the group's terms: its time, its generation, and digests.

use super::capabilities::Capabilities;
use super::claims::Deletion;
use super::layout::Layout;
use super::membership::{Loss, Membership};
use super::note::{Note, Subject};
use super::publish::{Batch, Offer};
use super::row::{Content, Row};
use crate::cache::Flags;
use crate::types::Key;
use anyhow::Result;

/// Also sends the capabilities that the notes name.
pub fn batch(
    member: &Membership,
    capabilities: &mut Capabilities,
    notes: &[Note],
    layout: &mut Layout,
    scanned: bool,
) -> Result<Batch> {
    let profiles = notes.iter().flat_map(|note| &note.profile);
    let blobs = profiles.flat_map(|profile| profile.parts().iter().flatten());
    capabilities.send(layout, blobs)?;
    let mut batch = Batch::default();
    for note in notes {
        match note.subject {
            Subject::Record(key) => {
                batch.offers.push(offer(member, capabilities, key, note, scanned))
            }
            Subject::Forget(key, core_pool) => {
                let at = member.clock.of(note.stamp);
                batch.forgets.push((key, Deletion { at, core_pool }));
            }
        }
    }
    Ok(batch)
}

fn offer(
    member: &Membership,
    capabilities: &Capabilities,
    key: Key,
    note: &Note,
    scanned: bool,
) -> Offer {
    let mut content = Content::default();
    if let Some(profile) = &note.profile {
        let digest = |blob| capabilities.digest_of(blob);
        content = Content {
            link: if key.is_imsi() { note.link } else { Some(key) },
            device: note.device,
            // Tunnels stay with their appliance.
            facts: crate::cache::Facts { gateway: None, ..profile.facts() },
            parts: profile.parts().each_ref().map(|part| part.as_ref().map(digest)),
        };
    }
    let own = !content.facts.flags.contains(Flags::FROM_PEER);
    content.facts.flags -= Flags::FROM_PEER;
    let informed = scanned || note.stamp >= member.generation_since;
    let mut row = Row {
        writer: member.id,
        generation: if informed { member.generation } else { 0 },
        taught_from: member.clock.of(note.taught),
        taught_at: member.clock.of(note.taught),
        linked_at: member.clock.of(note.linked),
        marked_at: member.clock.of(note.marked),
        seen_at: member.clock.of(note.stamp),
        content,
    };
    // A record that may hold an unpublished write counts as written at some time since.
    let scan = member.scan.unwrap_or_default();
    let written_here = own || row.content.parts[0].is_none();
    let unsent = scan.unsent_since.filter(|&since| written_here && note.stamp >= since);
    if let Some(since) = unsent {
        let since = member.clock.of(since).max(1);
        if note.taught == 0 {
            row.taught_from = since.min(member.memo.caught_up).max(1);
            row.taught_at = row.seen_at;
        }
        row.linked_at = row.linked_at.max(since);
        row.marked_at = row.marked_at.max(since);
    }
    let suspect = member.loss == Loss::Missed && note.taught == 0;
    // A write from the time that was missed may have been replaced by one that is gone.
    let outdated =
        member.loss == Loss::Missed && note.taught != 0 && row.taught_at < member.missed_until;
    let doubted = (outdated || (suspect && unsent.is_some())) && !row.content.is_void();
    if doubted {
        row.content.facts.flags |= Flags::UNCONFIRMED;
    }
    Offer {
        key,
        row,
        scanned,
        own,
        exact: note.linked != 0 && unsent.is_none_or(|since| note.linked >= since),
        renews_from: if note.taught == 0 { member.first_generation } else { 0 },
        creates: !suspect || unsent.is_some(),
        doubted,
    }
}
