//! The table of subscribers that a replay ends with.

use crate::cache::Record;
use crate::engine::{Counters, Event, Outcome};
use crate::types::{Identity, Kind, Reason, System};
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
    kinds: BTreeMap<Kind, (usize, bool)>,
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
            row.kinds.insert(kind, (capability.len(), false));
        }
    }

    /// Marks what the cache holds at the end.
    fn add_record(&mut self, record: &Record) {
        let system = record.key.system();
        for (kind, capability) in record.profile.capabilities(system) {
            let subscriber = Some(record.key.identity());
            let row = self.rows.entry((subscriber, system)).or_default();
            row.temporary = record.temporary().map(|key| key.identity());
            row.kinds.insert(kind, (capability.len(), true));
        }
    }

    pub fn print(
        &mut self,
        records: &[Record],
        counters: &Counters,
        frames: u64,
        out: &mut impl Write,
    ) -> io::Result<()> {
        records.iter().for_each(|record| self.add_record(record));
        if self.rows.is_empty() {
            writeln!(out, "No capability was seen.")?;
        } else {
            self.print_table(out)?;
        }
        let totals = Outcome::ALL.iter().filter(|&&o| o != Outcome::Forwarded);
        let totals =
            totals.map(|&o| format!("{} {}", sum(|system| counters.total(system, o)), o.name()));
        writeln!(out, "\n{frames} frames: {}", list(totals))?;
        for &reason in Reason::ALL {
            if let count @ 1.. =
                sum(|system| counters.events(system, Outcome::Skipped, Some(reason)))
            {
                writeln!(out, "{count:>7} {}: {}", reason.name(), reason.help())?;
            }
        }
        Ok(())
    }

    fn print_table(&self, out: &mut impl Write) -> io::Result<()> {
        let rows = self.rows.iter().map(|(&(subscriber, system), row)| {
            let kinds = row.kinds.iter().map(|(kind, &(size, held))| {
                format!("{kind} {size} B{}", if held { "" } else { " (not held)" })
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
        let table: Vec<_> = [HEADINGS.map(String::from)].into_iter().chain(rows).collect();
        let width = |column: usize| table.iter().map(|row| row[column].len()).max().unwrap_or(0);
        let widths: [usize; 6] = std::array::from_fn(width);
        for [cells @ .., last] in &table {
            for (cell, width) in cells.iter().zip(widths) {
                write!(out, "{cell:width$}  ")?;
            }
            writeln!(out, "{last}")?;
        }
        Ok(())
    }
}

fn sum(count: impl Fn(System) -> u64) -> u64 {
    System::ALL.into_iter().map(count).sum()
}

fn list(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}
