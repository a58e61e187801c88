//! The table of subscribers that a replay ends with.

use crate::cache::Record;
use crate::engine::{Counters, Event, Outcome};
use crate::types::{Identity, Kind, Reason, System};
use smallvec::SmallVec;
use std::collections::BTreeMap;
use std::io::{self, Write};

const HEADINGS: [&str; 7] =
    ["SUBSCRIBER", "LINK", "TEMPORARY IDENTITY", "LEARNED", "SUPPLIED", "DELETED", "CAPABILITIES"];

#[derive(Default)]
struct Row {
    temporary: Option<Identity>,
    learned: u64,
    supplied: u64,
    deleted: u64,
    /// The last size of each kind, and whether the cache still holds one.
    kinds: SmallVec<[(Kind, u32, bool); 2]>,
}

impl Row {
    fn set(&mut self, kind: Kind, size: usize, held: bool) {
        self.kinds.retain(|(other, ..)| *other != kind);
        self.kinds.push((kind, size as u32, held));
        self.kinds.sort_unstable();
    }
}

#[derive(Default)]
pub struct Summary {
    /// A subscriber of `None` stands for all that showed no identity.
    rows: BTreeMap<(Option<Identity>, System), Row>,
}

impl Summary {
    pub fn add(&mut self, event: &Event) {
        let counts = match event.event {
            Outcome::Learned | Outcome::Deleted => true,
            Outcome::Answered | Outcome::Enriched => event.reason.is_none(),
            Outcome::Skipped | Outcome::Forwarded => false,
        };
        if let Some(system) = event.interface.filter(|_| counts) {
            self.add_to_row(system, event);
        }
    }

    fn add_to_row(&mut self, system: System, event: &Event) {
        let subscriber = event.imsi.map(Identity::Imsi).or(event.identity);
        let row = self.rows.entry((subscriber, system)).or_default();
        row.temporary = event.identity.or(row.temporary);
        match event.event {
            Outcome::Learned => row.learned += 1,
            Outcome::Deleted => row.deleted += 1,
            _ => row.supplied += 1,
        }
        if let (Some(kind), Some(capability)) = (event.kind, &event.capability) {
            row.set(kind, capability.len(), false);
        }
    }

    /// Marks what the cache holds at the end.
    pub fn add_record(&mut self, record: &Record) {
        let system = record.key.system();
        for (kind, capability) in record.profile.capabilities(system) {
            let subscriber = Some(record.key.identity());
            let row = self.rows.entry((subscriber, system)).or_default();
            row.temporary = record.temporary().map(|key| key.identity());
            row.set(kind, capability.len(), true);
        }
    }

    pub fn print(&self, out: &mut impl Write) -> io::Result<()> {
        if self.rows.is_empty() {
            return writeln!(out, "No capability was seen.\n");
        }
        // The cells are made twice, since millions of rows of them would not fit in memory.
        let mut widths = [0; 6];
        for cells in self.table() {
            widths.iter_mut().zip(&cells).for_each(|(width, cell)| *width = cell.len().max(*width));
        }
        for [cells @ .., last] in self.table() {
            for (cell, width) in cells.iter().zip(widths) {
                write!(out, "{cell:width$}  ")?;
            }
            writeln!(out, "{last}")?;
        }
        writeln!(out)
    }

    fn table(&self) -> impl Iterator<Item = [String; 7]> {
        let rows = self.rows.iter().map(|(&(subscriber, system), row)| {
            let kinds = row.kinds.iter().map(|(kind, size, held)| {
                format!("{kind} {size} B{}", if *held { "" } else { " (not held)" })
            });
            [
                subscriber.map_or("unidentified".to_owned(), |id| id.to_string()),
                system.interface().to_owned(),
                row.temporary.map_or("-".to_owned(), |id| id.to_string()),
                row.learned.to_string(),
                row.supplied.to_string(),
                row.deleted.to_string(),
                list(kinds),
            ]
        });
        [HEADINGS.map(String::from)].into_iter().chain(rows)
    }
}

/// The totals line, and a line for each reason that something was skipped.
pub fn print_totals(counters: &Counters, frames: u64, out: &mut impl Write) -> io::Result<()> {
    let totals = Outcome::ALL.iter().filter(|&&o| o != Outcome::Forwarded);
    let totals =
        totals.map(|&o| format!("{} {}", sum(|system| counters.total(system, o)), o.name()));
    writeln!(out, "{frames} frames: {}", list(totals))?;
    for &reason in Reason::ALL {
        if let count @ 1.. = sum(|system| counters.events(system, Outcome::Skipped, Some(reason))) {
            writeln!(out, "{count:>7} {}: {}", reason.name(), reason.help())?;
        }
    }
    Ok(())
}

fn sum(count: impl Fn(System) -> u64) -> u64 {
    System::ALL.into_iter().map(count).sum()
}

fn list(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}
