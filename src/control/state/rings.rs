//! The rings that workers write their changes to. Their file is in memory, and outlives a crash.

use super::encode::Encoder;
use super::folder::private_file;
use super::format::{self, HEADER_LEN, Role};
use crate::cache::{Entry, Journal, Origin};
use crate::memory::mapped::{self, Consumer, PAGE, Producer, Shape};
use crate::types::Stamp;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{
    AtomicU64,
    Ordering::{Relaxed, Release},
};

/// It holds the largest record beside the API's reserve.
const SMALLEST: usize = 2 << 20;

type Ends = Vec<(Producer, Consumer)>;

/// The places of a ring's notes.
pub mod note {
    /// The newest stamp that the worker wrote or lost.
    pub const NEWEST: usize = 0;
    /// How many changes found the ring full.
    pub const LOST: usize = 1;
    /// How many of those came from the API.
    pub const LOST_FROM_API: usize = 2;
    /// How many of [`LOST`] the status file accounts for.
    pub const RECORDED: usize = 3;
}

/// One worker's end of the journal.
pub struct RingJournal {
    ring: Producer,
    encoder: Encoder,
    /// Changes before each snapshot, after which the stream must not refer to what came before.
    epoch: Arc<AtomicU64>,
    known_epoch: u64,
    newest: Stamp,
}

impl RingJournal {
    pub fn new(ring: Producer, encoder: Encoder, epoch: Arc<AtomicU64>) -> Self {
        Self { ring, encoder, epoch, known_epoch: 0, newest: 0 }
    }

    #[cold]
    fn lose(&mut self, origin: Origin) {
        let notes = self.ring.notes();
        notes[note::NEWEST].store(self.newest, Relaxed);
        notes[note::LOST].fetch_add(1, Release);
        if origin == Origin::Api {
            notes[note::LOST_FROM_API].fetch_add(1, Release);
        }
    }
}

impl Journal for RingJournal {
    fn write(&mut self, entry: Entry<'_>, origin: Origin) {
        // The last eighth is kept for the API, so that traffic cannot make its writes fail.
        let reserve = match origin {
            Origin::Disk => return,
            Origin::Api => 0,
            _ => self.ring.size() / 8,
        };
        let (Entry::Put { stamp, .. } | Entry::Remove { stamp, .. } | Entry::Forget { stamp, .. }) =
            entry;
        self.newest = self.newest.max(stamp);
        if !self.ring.has_room(Encoder::bound(&entry) + reserve) {
            return self.lose(origin);
        }
        let epoch = self.epoch.load(Relaxed);
        if std::mem::replace(&mut self.known_epoch, epoch) != epoch {
            self.encoder.reset();
        }
        (self.encoder).encode(entry, &mut |octets| self.ring.push(octets));
    }

    fn commit(&mut self) {
        self.ring.notes()[note::NEWEST].store(self.newest, Relaxed);
        self.ring.publish();
    }

    fn is_crowded(&mut self) -> bool {
        !self.ring.has_room(self.ring.size() / 2)
    }
}

/// A locked file of rings. Dropping it leaves the file for the next process.
pub struct RingFile {
    path: PathBuf,
    file: File,
}

impl RingFile {
    /// None if it is another user's, or in use.
    fn claim(path: PathBuf) -> Option<Self> {
        let mut options = File::options();
        options.read(true).write(true);
        let file = options.custom_flags(libc::O_NOFOLLOW).open(&path).ok()?;
        let metadata = file.metadata().ok()?;
        let ours = metadata.is_file() && metadata.uid() == mapped::effective_user();
        (ours && file.try_lock().is_ok()).then_some(Self { path, file })
    }

    /// The rings' shape, and the folder that they belong to.
    fn header(&self) -> Option<(Shape, PathBuf)> {
        let mut page = [0; PAGE];
        self.file.read_exact_at(&mut page, 0).ok()?;
        let [rings, size, ..] = format::read_header(&page[..], Role::Rings).ok()?;
        let folder = page[HEADER_LEN..].split(|&octet| octet == 0).next()?;
        let (rings, size) = (rings as usize, size as usize);
        Some((Shape { rings, size }, OsStr::from_bytes(folder).into()))
    }

    /// None if the file is damaged.
    pub fn rings(&self) -> Option<Vec<Consumer>> {
        let rings = mapped::reopen(&self.file, self.header()?.0).ok()?;
        let whole = rings.iter().all(|ring| ring.waiting() <= ring.size());
        whole.then_some(rings)
    }

    pub fn remove(self) {
        if let Err(cause) = fs::remove_file(&self.path) {
            log::warn!("state: cannot remove {}: {cause}", self.path.display());
        }
    }
}

const PREFIX: &str = "capcache-journal-";

/// A folder's rings are named by its device and inode, so that a copy of it does not find them.
fn prefix_of(folder: &Path) -> io::Result<String> {
    let metadata = fs::metadata(folder)?;
    let (device, inode) = (metadata.dev(), metadata.ino());
    Ok(format!("{PREFIX}{device:x}-{inode:x}-"))
}

/// Where one state folder keeps its rings.
pub struct RingHome {
    memory: PathBuf,
    folder: PathBuf,
    prefix: String,
}

impl RingHome {
    pub fn new(memory: &Path, folder: &Path) -> io::Result<Self> {
        Ok(Self {
            memory: memory.into(),
            folder: folder.canonicalize()?,
            prefix: prefix_of(folder)?,
        })
    }

    /// The files that ended processes left for this folder, each with its run. Those of folders that
    /// no longer exist are removed, since nothing else would free their memory.
    pub fn left_behind(&self) -> Vec<(u64, RingFile)> {
        let mut found = Vec::new();
        for entry in fs::read_dir(&self.memory).into_iter().flatten().flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            if let Some(run) = name.strip_prefix(&self.prefix) {
                let run = u64::from_str_radix(run, 16).ok();
                found.extend(run.zip(RingFile::claim(entry.path())));
            } else if name.starts_with(PREFIX)
                && Self::is_orphan(&entry.path(), &name)
                && let Some(file) = RingFile::claim(entry.path())
            {
                file.remove();
            }
        }
        found
    }

    /// It takes no lock, which could keep a starting appliance from its own rings.
    fn is_orphan(path: &Path, name: &str) -> bool {
        let mut options = File::options();
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
        let file = options.read(true).custom_flags(flags).open(path).ok();
        let path = path.into();
        let header = file.and_then(|file| RingFile { path, file }.header());
        header.is_some_and(|(_, folder)| match prefix_of(&folder) {
            Ok(prefix) => !name.starts_with(&prefix),
            Err(cause) => cause.kind() == io::ErrorKind::NotFound,
        })
    }

    /// Makes a run's rings: smaller where memory is short, and at worst without a file.
    pub fn create(&self, run: u64, wanted: Shape) -> io::Result<(Option<RingFile>, Ends)> {
        let path = self.memory.join(format!("{}{run:016x}", self.prefix));
        let (mut shape, memory) = (wanted, self.memory.display());
        loop {
            match self.create_file(&path, shape) {
                Ok((file, rings)) => {
                    if shape != wanted {
                        let size = shape.size >> 10;
                        log::warn!("state: {memory} has room only for rings of {size} KiB");
                    }
                    return Ok((Some(RingFile { path, file }), rings));
                }
                Err(cause) => {
                    _ = fs::remove_file(&path);
                    shape.size = (shape.size / 2).next_multiple_of(PAGE);
                    if cause.kind() != io::ErrorKind::StorageFull || shape.size < SMALLEST {
                        log::warn!(
                            "state: cannot make the journal's rings in {memory}: {cause}; \
                             a crash will leave the cache unconfirmed"
                        );
                        return Ok((None, mapped::create(None, wanted)?));
                    }
                }
            }
        }
    }

    fn create_file(&self, path: &Path, shape: Shape) -> io::Result<(File, Ends)> {
        let mut file = private_file().create_new(true).open(path)?;
        file.lock()?;
        let mut page = format::header(Role::Rings, &[shape.rings as u64, shape.size as u64]);
        page.extend(self.folder.as_os_str().as_bytes());
        page.resize(PAGE, 0);
        file.write_all(&page)?;
        let rings = mapped::create(Some(&file), shape)?;
        Ok((file, rings))
    }
}
