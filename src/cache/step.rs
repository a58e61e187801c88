//! An operation under way.

use super::hash::{Hash, Locator};
use super::record::Origin;
use super::record_command::{Action, Cause, Effects, RecordCommand, Report, Route};
use super::slot::Slot;
use crate::types::{Key, Kind, Reason};

pub(super) struct Step<'a, E> {
    pub key: Key,
    /// The place of the entry that it works on.
    pub hash: Hash,
    pub cause: Cause,
    /// Whether it brings a radio capability, even if that is the one which is held.
    pub teaches: bool,
    pub effects: &'a mut E,
}

impl<'a, E: Effects> Step<'a, E> {
    #[inline(always)]
    pub fn new(key: Key, hash: Hash, cause: Cause, effects: &'a mut E) -> Self {
        Self { key, hash, cause, teaches: false, effects }
    }

    #[inline(always)]
    pub fn send(&mut self, key: Key, action: Action) {
        self.effects.send(RecordCommand::new(key, self.cause, action));
    }

    pub fn send_to_holder(&mut self, holder: Locator, key: Key, action: Action) {
        self.effects.send(RecordCommand {
            key,
            cause: self.cause,
            action,
            route: Route::Holder(holder),
        });
    }

    pub fn report(&mut self, slot: &Slot, deleted: bool, reason: Reason, kind: Kind) {
        if self.cause.origin != Origin::Disk {
            let (imsi, temporary, cause) = (slot.imsi(), slot.temporary(), &self.cause);
            self.effects.report(Report { deleted, reason, kind, imsi, temporary, cause });
        }
    }
}
