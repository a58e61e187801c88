//! Notices when the neighbours of a routed appliance have sent traffic round it for too long.

use crate::router::RouterStatus;
use std::time::{Duration, Instant};

/// While ping is refused, a tracked route leads elsewhere, and capabilities change unseen.
pub struct BypassWatch {
    limit: Duration,
    /// By family: since when it is refused, and whether that has been found too long.
    refused: [Option<(Instant, bool)>; 2],
}

impl BypassWatch {
    pub fn new(limit: Duration) -> Self {
        Self { limit, refused: [None; 2] }
    }

    /// True when a bypass outlasts the limit, and again when that one ends. In between the other
    /// family may be in use, and must be able to teach.
    pub fn has_missed_too_much(&mut self, router: &RouterStatus, now: Instant) -> bool {
        let mut has_missed = false;
        for (refused, is_refused) in self.refused.iter_mut().zip(router.refuses_ping) {
            let (since, was_too_long) = refused.unwrap_or((now, false));
            let is_too_long = now - since > self.limit;
            has_missed |= is_too_long && !(was_too_long && is_refused);
            *refused = is_refused.then_some((since, is_too_long));
        }
        has_missed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_long_bypass_counts_once_it_is_long_and_when_it_ends() {
        let (mut watch, start) = (BypassWatch::new(Duration::from_secs(60)), Instant::now());
        let mut at = |second: &u64| {
            let is_refused = matches!(second, 10..60 | 100..300);
            let router = RouterStatus { refuses_ping: [false, is_refused], ..Default::default() };
            watch.has_missed_too_much(&router, start + Duration::from_secs(*second))
        };
        assert_eq!(Vec::from_iter((0..400).filter(&mut at)), [161, 300]);
    }
}
