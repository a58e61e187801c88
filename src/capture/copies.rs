//! Tells the second sight of a packet: in another file, on another interface, or behind a NAT.

use foldhash::HashMap;

const MILLISECOND: u64 = 1_000_000;
/// A box forwards a packet well within this time, and no sender repeats one that soon.
pub(super) const SAME_FILE_WINDOW: u64 = 50 * MILLISECOND;
/// The clocks of two capturing hosts may differ by this much.
pub(super) const OTHER_FILE_WINDOW: u64 = 1000 * MILLISECOND;
const REMEMBERED: usize = 1 << 18;
const MOST_PATHS: usize = 1 << 20;
/// A path is read again after this many of its packets were seen nowhere else.
const MOST_UNMATCHED: u8 = 32;

#[derive(Clone, Copy, Default)]
pub(super) struct Sighting {
    pub fingerprint: u64,
    pub path: u64,
    pub time: u64,
    pub file: usize,
}

/// Behind a NAT each direction is first seen on another pair of addresses. The engine needs both
/// on one, so one path of the two is read and the other left out.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    Read,
    LeftOut { unmatched: u8 },
}

#[derive(Default)]
pub(super) struct Copies {
    recent: Vec<Sighting>,
    paths: HashMap<u64, Role>,
}

impl Copies {
    /// `is_doubled` says that the packet's own file holds copies.
    pub fn is_copy(&mut self, new: Sighting, is_doubled: bool) -> bool {
        self.recent.resize(REMEMBERED, Sighting::default());
        let slot = &mut self.recent[new.fingerprint as usize % REMEMBERED];
        let (old, apart) = (*slot, slot.time.abs_diff(new.time));
        let in_time = if old.file == new.file {
            is_doubled && apart < SAME_FILE_WINDOW
        } else {
            apart < OTHER_FILE_WINDOW
        };
        if old.fingerprint != new.fingerprint || !in_time {
            *slot = new;
            return self.leaves_out(new.path);
        }

        let is_left_out = |path| matches!(self.paths.get(&path), Some(Role::LeftOut { .. }));
        let was_read = !is_left_out(old.path);
        let is_read_now = !was_read && !is_left_out(new.path);
        if is_read_now {
            *slot = new;
        }
        if old.path != new.path && apart < SAME_FILE_WINDOW {
            self.pair(old.path, new.path);
        }
        !is_read_now
    }

    fn leaves_out(&mut self, path: u64) -> bool {
        let Some(Role::LeftOut { unmatched }) = self.paths.get_mut(&path) else { return false };
        *unmatched += 1;
        let goes_on = *unmatched <= MOST_UNMATCHED;
        if !goes_on {
            self.paths.remove(&path);
        }
        goes_on
    }

    /// Two paths have carried the same packet.
    fn pair(&mut self, first: u64, second: u64) {
        let (read, left_out) = match [first, second].map(|path| self.paths.get(&path).copied()) {
            [Some(Role::Read), Some(Role::Read)] => return,
            [None, None] if self.paths.len() >= MOST_PATHS => return,
            [Some(Role::LeftOut { .. }), Some(Role::LeftOut { .. })] => return,
            [Some(Role::LeftOut { .. }), _] | [_, Some(Role::Read)] => (second, first),
            _ => (first, second),
        };
        self.paths.extend([(read, Role::Read), (left_out, Role::LeftOut { unmatched: 0 })]);
    }
}
