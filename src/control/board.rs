//! Where the parts of the control plane tell each other, and the operator, how they are.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// A number that a part of the control plane adds to `/metrics`.
#[derive(Clone, Debug, PartialEq)]
pub struct Reading {
    /// Without the `capcache_` prefix. A name that ends in `_total` is a counter.
    pub name: &'static str,
    pub help: &'static str,
    pub value: f64,
}

type Flush = Arc<dyn Fn() -> Result<(), String> + Send + Sync>;

#[derive(Default)]
struct Notes {
    waiting: BTreeMap<&'static str, String>,
    alarms: BTreeMap<&'static str, Option<String>>,
    readings: BTreeMap<&'static str, Reading>,
    flush: Option<Flush>,
}

#[derive(Clone, Default)]
pub struct Board(Arc<Mutex<Notes>>);

impl Board {
    fn notes(&self) -> MutexGuard<'_, Notes> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Says why `part` is not ready yet, or with `None` that it is. `/readyz` waits for every part.
    pub fn set_waiting(&self, part: &'static str, cause: Option<String>) {
        match cause {
            Some(cause) => self.notes().waiting.insert(part, cause),
            None => self.notes().waiting.remove(part),
        };
    }

    pub fn waiting(&self) -> Vec<(&'static str, String)> {
        self.notes().waiting.clone().into_iter().collect()
    }

    /// Raises or clears an alarm, and logs the change. Clear each once at start, so that it is listed.
    pub fn set_alarm(&self, name: &'static str, cause: Option<String>) {
        match (self.notes().alarms.insert(name, cause.clone()).flatten(), cause) {
            (None, Some(cause)) => log::error!("alarm {name}: {cause}"),
            (Some(_), None) => log::info!("alarm {name} is over"),
            _ => {}
        }
    }

    /// Each alarm that was ever set, with its cause if it is raised.
    pub fn alarms(&self) -> Vec<(&'static str, Option<String>)> {
        self.notes().alarms.clone().into_iter().collect()
    }

    pub fn set_reading(&self, name: &'static str, help: &'static str, value: f64) {
        self.notes().readings.insert(name, Reading { name, help, value });
    }

    pub fn readings(&self) -> Vec<Reading> {
        self.notes().readings.values().cloned().collect()
    }

    /// Gives [`Self::make_durable`] its work.
    pub fn set_flush(&self, flush: impl Fn() -> Result<(), String> + Send + Sync + 'static) {
        self.notes().flush = Some(Arc::new(flush));
    }

    /// Returns once every change applied so far would survive a power loss; at once if no state is kept.
    pub fn make_durable(&self) -> Result<(), String> {
        let flush = self.notes().flush.clone();
        flush.map_or(Ok(()), |flush| flush())
    }
}
