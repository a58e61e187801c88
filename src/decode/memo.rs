//! Decodes each distinct capability once.

use super::describe::{describe, normal_form};
use super::summary::Summary;
use crate::types::Kind;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

/// What an entry is taken to cost beyond its octets.
const OVERHEAD: usize = 1024;

type Generation = HashMap<(Kind, Vec<u8>), Arc<Summary>>;

/// The summaries of the capabilities last asked for, within a budget of memory.
pub struct Memo {
    budget: usize,
    generations: Mutex<Generations>,
}

/// When the young generation has half the budget, it takes the place of the old one.
#[derive(Default)]
struct Generations {
    young: Generation,
    young_cost: usize,
    old: Generation,
}

impl Default for Memo {
    fn default() -> Self {
        Self::new(64 << 20)
    }
}

impl Memo {
    pub fn new(budget: usize) -> Self {
        Self { budget, generations: Mutex::default() }
    }

    pub fn describe(&self, kind: Kind, octets: &[u8]) -> Arc<Summary> {
        let key = (kind, normal_form(kind, octets).into_owned());
        let mut known = self.generations.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(summary) = known.young.get(&key) {
            return summary.clone();
        }
        let summary = known.old.remove(&key).unwrap_or_else(|| Arc::new(describe(kind, octets)));
        let cost = octets.len() + OVERHEAD;
        if known.young_cost + cost > self.budget / 2 {
            known.old = std::mem::take(&mut known.young);
            known.young_cost = 0;
        }
        known.young_cost += cost;
        known.young.insert(key, summary.clone());
        summary
    }
}
