//! Puts a member's notes into the group's terms: its time, its generation, and digests.

use super::backlog::{Note, Subject};
use super::claims::Deletion;
use super::layout::Layout;
use super::member::{Loss, Member};
use super::publish::{Batch, Offer};
use super::row::{Content, Row};
use crate::cache::Flags;
use crate::types::Key;
use anyhow::Result;

impl Member {
    /// Also sends the capabilities that the notes name.
    pub(super) fn batch(
        &mut self,
        notes: &[Note],
        layout: &mut Layout,
        scanned: bool,
    ) -> Result<Batch> {
        let profiles = notes.iter().flat_map(|note| &note.profile);
        let blobs = profiles.flat_map(|profile| profile.parts().iter().flatten());
        self.capabilities.send(layout, blobs)?;
        let mut batch = Batch::default();
        for note in notes {
            match note.subject {
                Subject::Record(key) => batch.offers.push(self.offer(key, note, scanned)),
                Subject::Forget(key, realm) => {
                    let at = self.clock.of(note.stamp);
                    batch.forgets.push((key, Deletion { at, realm }));
                }
            }
        }
        Ok(batch)
    }

    fn offer(&self, key: Key, note: &Note, scanned: bool) -> Offer {
        let mut content = Content::default();
        if let Some(profile) = &note.profile {
            let digest = |blob| self.capabilities.digest_of(blob);
            content = Content {
                link: if key.is_imsi() { note.link } else { Some(key) },
                device: note.device,
                facts: profile.facts(),
                parts: profile.parts().each_ref().map(|part| part.as_ref().map(digest)),
            };
        }
        let own = !content.facts.flags.contains(Flags::FROM_PEER);
        content.facts.flags -= Flags::FROM_PEER;
        let informed = scanned || note.stamp >= self.generation_since;
        let mut row = Row {
            writer: self.id,
            generation: if informed { self.generation } else { 0 },
            taught_from: self.clock.of(note.taught),
            taught_at: self.clock.of(note.taught),
            linked_at: self.clock.of(note.linked),
            marked_at: self.clock.of(note.marked),
            seen_at: self.clock.of(note.stamp),
            content,
        };
        // A record that may hold an unpublished write counts as written at some time since.
        let scan = self.scan.unwrap_or_default();
        let written_here = own || row.content.parts[0].is_none();
        let unsent = scan.unsent_since.filter(|&since| written_here && note.stamp >= since);
        if let Some(since) = unsent {
            let since = self.clock.of(since).max(1);
            if note.taught == 0 {
                row.taught_from = since.min(self.memo.caught_up).max(1);
                row.taught_at = row.seen_at;
            }
            row.linked_at = row.linked_at.max(since);
            row.marked_at = row.marked_at.max(since);
        }
        let suspect = self.loss == Loss::Missed && note.taught == 0;
        // A write from the time that was missed may have been replaced by one that is gone.
        let outdated =
            self.loss == Loss::Missed && note.taught != 0 && row.taught_at < self.missed_until;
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
            renews_from: if note.taught == 0 { self.first_generation } else { 0 },
            creates: !suspect || unsent.is_some(),
            doubted,
        }
    }
}
