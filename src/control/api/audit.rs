//! A tap's audit: the thread that adds up the workers' observations.

use crate::audit::{Audit, Place, Report};
use crate::config::{Config, Mode};
use crate::engine::Counter;
use crate::runtime::{Handle, Stopped};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

const TICK: Duration = Duration::from_millis(10);

#[derive(Clone)]
pub struct LiveAudit {
    handle: Handle,
    audit: Arc<Mutex<Audit>>,
}

impl LiveAudit {
    /// Starts one that runs until the workers end, if the configuration asks for it.
    pub fn start(config: &Config, handle: &Handle) -> anyhow::Result<Option<Self>> {
        if config.mode != Mode::Tap || !config.tap.audit {
            return Ok(None);
        }
        handle.start_observing()?;
        let live = Self { handle: handle.clone(), audit: Arc::default() };
        let own = live.clone();
        std::thread::Builder::new().name("audit".into()).spawn(move || {
            while !own.handle.is_stopped() {
                std::thread::sleep(TICK);
                own.with_all_so_far(|_| ());
            }
        })?;
        Ok(Some(live))
    }

    fn with_all_so_far<T>(&self, read: impl FnOnce(&mut Audit) -> T) -> T {
        let mut audit = self.audit.lock().unwrap_or_else(PoisonError::into_inner);
        for observation in self.handle.take_observations() {
            audit.add(&observation, Place { file: None, time: observation.stamp });
        }
        read(&mut audit)
    }

    pub fn report(&self) -> Result<Report, Stopped> {
        let workers = self.handle.counters()?;
        let sum = |counter| workers.iter().map(|worker| worker[counter]).sum::<u64>();
        let frames = sum(Counter::RanReceived) + sum(Counter::CoreReceived);
        let mut report = self.with_all_so_far(|audit| audit.report(frames));
        let warnings = [
            (
                self.handle.observations_dropped(),
                "messages came faster than the audit could count them, and are left out",
            ),
            (
                sum(Counter::RecordsEvicted),
                "subscriber records were dropped for lack of room; raise capacity",
            ),
            (
                sum(Counter::BadChecksums),
                "frames had a bad checksum and were not read; see tap.accept_bad_checksums",
            ),
        ];
        let raised = warnings.into_iter().filter(|(count, _)| *count > 0);
        report.source.warnings.extend(raised.map(|(count, text)| format!("{count} {text}")));
        Ok(report)
    }
}
