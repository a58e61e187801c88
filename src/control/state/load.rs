//! Reads a folder's snapshot and journals, in the order in which they were written.
//!
//! A Forget may precede, in another worker's stream, the Put that it deletes. So Forgets are left for
//! a second pass, and the workers need not remember deletions, of which a flood leaves millions.

use super::decode::{self, Decoder};
use super::folder::{Damage, Folder, Found, Name, Survey, private_file};
use super::format::{self, Blocks, Fault, Role};
use crate::cache::{Change, Store};
use crate::types::Stamp;
use std::fs::File;
use std::io::{BufReader, Read};

/// How many changes go to the workers at a time.
const BATCH: usize = 32_768;

/// What there is to load.
pub struct Plan {
    pub survey: Survey,
    /// Blocks from the rings of a crashed process, for the journal of the survey's next number.
    pub salvaged: Vec<u8>,
    /// Records older than this may have changed unseen.
    pub doubt: Stamp,
    pub has_stopped_cleanly: bool,
}

impl Plan {
    pub fn is_empty(&self) -> bool {
        let Survey { snapshot, journals, .. } = &self.survey;
        snapshot.number == 0 && journals.is_empty() && self.salvaged.is_empty()
    }
}

/// How a load went.
#[derive(Debug, Default)]
pub struct Report {
    pub changes: u64,
    pub damage: Vec<Damage>,
    /// Each journal with a torn tail, and where that starts.
    pub torn: Vec<(u64, u64)>,
    /// Whether changes are missing from the middle of the journal.
    pub has_gap: bool,
    /// The records for whose capabilities the store had no room.
    pub unstored: u64,
}

struct Loader<'a, F> {
    decoder: Decoder<'a>,
    batch: Vec<Change>,
    changes: u64,
    deliver: F,
    abandoned: bool,
    second_pass: bool,
    /// The journals that hold a Forget.
    with_forgets: Vec<u64>,
}

impl<F: FnMut(Vec<Change>) -> bool> Loader<'_, F> {
    /// Gives the offset at which the readable blocks end, and the fault that is there, if any.
    fn blocks(&mut self, source: impl Read, number: u64) -> (u64, Option<Fault>) {
        let mut blocks = Blocks::new(source, number);
        while !self.abandoned {
            let mut out = |change| {
                if matches!(change, Change::Forget { .. }) && !self.second_pass {
                    if self.with_forgets.last() != Some(&number) {
                        self.with_forgets.push(number);
                    }
                    return;
                }
                self.changes += 1;
                self.batch.push(change);
                if self.batch.len() == BATCH {
                    let batch = std::mem::replace(&mut self.batch, Vec::with_capacity(BATCH));
                    self.abandoned = self.abandoned || !(self.deliver)(batch);
                }
            };
            let decoded = match blocks.next() {
                Ok(None) => break,
                Ok(Some((_, records))) if self.second_pass => decode::forgets(records, &mut out),
                // A block that passed its checksum was written whole.
                Ok(Some((place, records))) => match self.decoder.block(place, records, &mut out) {
                    Err(Fault::Short) => Err(Fault::Record("no end")),
                    other => other,
                },
                Err(fault) => Err(fault),
            };
            if let Err(fault) = decoded {
                return (blocks.offset, Some(fault));
            }
        }
        (blocks.offset, None)
    }

    fn file(
        &mut self,
        folder: &Folder,
        name: Name,
        role: Role,
        number: u64,
    ) -> (u64, Option<Fault>) {
        let opened = File::open(folder.path(name)).map_err(Fault::from);
        let source = opened.map(BufReader::new).and_then(|mut source| {
            format::read_header(&mut source, role)?;
            Ok(source)
        });
        match source {
            Ok(source) => self.blocks(source, number),
            Err(fault) => (0, Some(fault)),
        }
    }
}

/// Whether a fault is what an interrupted write, or a file that lost its end, leaves.
fn is_torn(fault: &Fault, offset: u64, found: Found) -> bool {
    match fault {
        Fault::Short if found.len < found.synced => true,
        Fault::Short | Fault::Checksum | Fault::Foreign => offset >= found.synced,
        Fault::Newer(_) | Fault::Record(_) | Fault::Io(_) => false,
    }
}

/// Hands all changes to `deliver`, in batches. Gives None if that refused one.
pub fn read(
    folder: &Folder,
    plan: &Plan,
    store: &Store,
    deliver: impl FnMut(Vec<Change>) -> bool,
) -> Option<Report> {
    let mut loader = Loader {
        decoder: Decoder::new(store, plan.doubt),
        batch: Vec::new(),
        changes: 0,
        deliver,
        abandoned: false,
        second_pass: false,
        with_forgets: Vec::new(),
    };
    loader.decoder.is_tracking_current = plan.has_stopped_cleanly;
    let mut report = Report::default();
    let snapshot = plan.survey.snapshot;
    if snapshot.number != 0 {
        let name = Name::Snapshot(snapshot.number);
        let (offset, fault) = loader.file(folder, name, Role::Snapshot, snapshot.number);
        let fault = fault.or((offset < snapshot.len).then_some(Fault::Short));
        (report.damage).extend(fault.map(|fault| folder.damage(name, offset, fault)));
    }
    for (&number, &found) in &plan.survey.journals {
        let name = Name::Journal(number);
        match loader.file(folder, name, Role::Journal, number) {
            (_, None) => {}
            // It was made on a full disk, or its header was torn and dropped before.
            (0, Some(Fault::Short)) if found.len == 0 => {}
            (offset, Some(fault)) if is_torn(&fault, offset, found) => {
                report.torn.push((number, offset));
            }
            (offset, Some(fault)) => report.damage.push(folder.damage(name, offset, fault)),
        }
    }
    let number = plan.survey.next_number;
    if let (offset, Some(fault)) = loader.blocks(&plan.salvaged[..], number) {
        (report.damage).push(folder.damage(Name::Journal(number), offset, fault));
    }
    // A Forget must not overtake the copy that a Put of its own batch makes under the same key.
    let batch = std::mem::take(&mut loader.batch);
    loader.abandoned = loader.abandoned || !(loader.deliver)(batch);
    loader.second_pass = true;
    for journal in std::mem::take(&mut loader.with_forgets) {
        let name = Name::Journal(journal);
        if journal == number {
            loader.blocks(&plan.salvaged[..], number);
        } else if let (offset, Some(fault @ Fault::Io(_))) =
            loader.file(folder, name, Role::Journal, journal)
        {
            report.damage.push(folder.damage(name, offset, fault));
        }
    }
    let whole = !loader.abandoned && (loader.deliver)(loader.batch);
    whole.then_some(Report {
        changes: loader.changes,
        has_gap: loader.decoder.has_gap,
        unstored: loader.decoder.unstored,
        ..report
    })
}

/// Reports a journal's torn tail, and cuts it off so that it is reported once.
pub fn drop_tail(folder: &Folder, journal: u64, offset: u64) {
    let path = folder.path(Name::Journal(journal));
    let name = path.display();
    log::warn!("state: dropped the torn tail of {name}, from octet {offset} on");
    if let Err(cause) = (private_file().open(&path)).and_then(|file| file.set_len(offset)) {
        log::warn!("state: cannot shorten {name}: {cause}");
    }
}
