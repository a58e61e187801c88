//! Writes a snapshot. It gets its name only once it is whole on the disk.

use super::encode::Encoder;
use super::folder::{Folder, Name, private_file};
use super::format::{self, HEADER_LEN, Place, Snapshot};
use super::writer::Cut;
use crate::cache::{Entry, Record};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;

const BLOCK: usize = 1 << 20;
/// Syncing on the way keeps the journal's syncs from queueing behind a whole snapshot.
const SYNC_EVERY: u64 = 16 << 20;

/// A snapshot that is being written. Dropping it removes the file.
pub struct Unfinished<'a> {
    folder: &'a Folder,
    file: File,
    header: Snapshot,
    encoder: Encoder,
    place: Place,
    records: Vec<u8>,
    block: Vec<u8>,
    synced: u64,
}

impl<'a> Unfinished<'a> {
    pub fn new(folder: &'a Folder, cut: Cut, encoder: Encoder) -> io::Result<Self> {
        let path = folder.path(Name::Unfinished);
        Ok(Self {
            folder,
            file: private_file().create(true).truncate(true).open(path)?,
            header: Snapshot { number: cut.number, len: HEADER_LEN as u64, covers: cut.covers },
            encoder,
            place: Place::default(),
            records: Vec::new(),
            block: Vec::new(),
            synced: 0,
        })
    }

    pub fn add(&mut self, record: &Record) -> io::Result<()> {
        let entry = Entry::Put {
            key: record.key,
            link: record.link,
            device: record.device,
            stamp: record.stamp,
            profile: &record.profile,
            tracking: record.tracking,
        };
        (self.encoder).encode(entry, &mut |octets| self.records.extend_from_slice(octets));
        if self.records.len() < BLOCK {
            return Ok(());
        }
        self.write_block()
    }

    fn write_block(&mut self) -> io::Result<()> {
        let place = self.place;
        self.place.position += self.records.len() as u64;
        self.block.clear();
        format::write_block(&mut self.block, self.header.number, place, |out| {
            out.append(&mut self.records);
        });
        self.file.write_all_at(&self.block, self.header.len)?;
        self.header.len += self.block.len() as u64;
        if self.header.len - self.synced >= SYNC_EVERY {
            self.file.sync_data()?;
            self.synced = self.header.len;
        }
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<Snapshot> {
        self.write_block()?;
        self.file.write_all_at(&self.header.to_octets(), 0)?;
        self.file.sync_data()?;
        let name = Name::Snapshot(self.header.number);
        fs::rename(self.folder.path(Name::Unfinished), self.folder.path(name))?;
        self.folder.sync()?;
        Ok(self.header)
    }
}

impl Drop for Unfinished<'_> {
    fn drop(&mut self) {
        _ = fs::remove_file(self.folder.path(Name::Unfinished));
    }
}
