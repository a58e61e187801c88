//! The state folder: its lock, the names of its files, and what their headers say.

use super::format::{Fault, JournalHeader, Mark, Snapshot, Status};
use std::collections::BTreeMap;
use std::fmt;
use std::fs::{self, DirBuilder, File, OpenOptions, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

/// A file of the folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Name {
    Status,
    Snapshot(u64),
    Journal(u64),
    /// The snapshot that is being written.
    Unfinished,
    Network,
    UnfinishedNetwork,
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Status => f.write_str("status"),
            Self::Snapshot(number) => write!(f, "snapshot-{number:010}"),
            Self::Journal(number) => write!(f, "journal-{number:010}"),
            Self::Unfinished => f.write_str("snapshot.tmp"),
            Self::Network => f.write_str("network.json"),
            Self::UnfinishedNetwork => f.write_str("network.tmp"),
        }
    }
}

impl Name {
    fn parse(text: &str) -> Option<Self> {
        let digits = text.rsplit('-').next()?;
        let number = digits.parse().ok().filter(|_| digits.len() == 10);
        let number = number.unwrap_or(0);
        let numbered = [Self::Snapshot(number), Self::Journal(number)];
        let mut names = [Self::Status, Self::Unfinished, Self::Network, Self::UnfinishedNetwork]
            .into_iter()
            .chain(numbered);
        names.find(|name| name.to_string() == text)
    }
}

/// A file that cannot be read, for another reason than a torn tail.
#[derive(Debug, thiserror::Error)]
#[error("{} cannot be read at octet {offset}: {fault}", path.display())]
pub struct Damage {
    pub path: PathBuf,
    pub offset: u64,
    pub fault: Fault,
}

/// Options for a file that only its owner can read.
pub fn private_file() -> OpenOptions {
    let mut options = File::options();
    options.read(true).write(true).mode(0o600);
    options
}

/// A journal as it was found at start.
#[derive(Clone, Copy, Debug, Default)]
pub struct Found {
    pub len: u64,
    /// What the disk had confirmed of it. A fault before this is damage, and after it a torn tail.
    pub synced: u64,
}

/// What the headers say.
#[derive(Debug, Default)]
pub struct Survey {
    pub status: Option<Status>,
    /// The newest one; its number is 0 if there is none.
    pub snapshot: Snapshot,
    /// Those that follow the snapshot.
    pub journals: BTreeMap<u64, Found>,
    /// Above every number that was ever used.
    pub next_number: u64,
    /// What should be there and is not, if anything.
    pub loss: Option<String>,
}

/// The folder, locked against other processes.
pub struct Folder {
    path: PathBuf,
    directory: File,
}

impl Folder {
    pub fn open(path: &Path) -> io::Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        let directory = File::open(path)?;
        directory.try_lock().map_err(|cause| match cause {
            TryLockError::Error(cause) => cause,
            TryLockError::WouldBlock => io::Error::other(
                "another capcache process has locked it; stop that one, or name another folder",
            ),
        })?;
        let folder = Self { path: path.into(), directory };
        folder.make_private()?;
        Ok(folder)
    }

    /// A folder that also holds other things keeps its mode. Our files are private in any case.
    fn make_private(&self) -> io::Result<()> {
        let mode = self.directory.metadata()?.permissions().mode();
        let sticky = mode & 0o1000 != 0;
        let ours = !sticky && self.entries()?.iter().all(Option::is_some);
        let private = Permissions::from_mode(0o700);
        if mode & 0o077 != 0 && !(ours && self.directory.set_permissions(private).is_ok()) {
            log::warn!("state: other users can enter {self}; give it mode 700");
        }
        Ok(())
    }

    pub fn path(&self, name: Name) -> PathBuf {
        self.path.join(name.to_string())
    }

    /// Makes the names of its files survive a power loss.
    pub fn sync(&self) -> io::Result<()> {
        self.directory.sync_all()
    }

    /// Makes the folder's own name survive a power loss, where its parent may be read.
    pub fn sync_parent(&self) -> io::Result<()> {
        File::open(self.path.join("..")).map_or(Ok(()), |parent| parent.sync_all())
    }

    pub fn damage(&self, name: Name, offset: u64, fault: Fault) -> Damage {
        Damage { path: self.path(name), offset, fault }
    }

    /// Each entry's name, if it is one of ours.
    fn entries(&self) -> io::Result<Vec<Option<Name>>> {
        let name = |entry: fs::DirEntry| Name::parse(entry.file_name().to_str()?);
        let entries = fs::read_dir(&self.path)?;
        entries.map(|entry| entry.map(name)).collect()
    }

    /// Removes what the snapshot of this number replaces, and any unfinished one.
    pub fn remove_before(&self, snapshot: u64) -> io::Result<()> {
        for name in self.entries()?.into_iter().flatten() {
            match name {
                Name::Status | Name::Network => {}
                Name::Snapshot(number) | Name::Journal(number) if number >= snapshot => {}
                _ => fs::remove_file(self.path(name))?,
            }
        }
        Ok(())
    }

    /// A file's length and header.
    fn header<T>(
        &self,
        name: Name,
        read: impl Fn(File) -> Result<T, Fault>,
    ) -> (u64, Result<T, Fault>) {
        match File::open(self.path(name)).and_then(|file| Ok((file.metadata()?.len(), file))) {
            Ok((len, file)) => (len, read(file)),
            Err(cause) => (0, Err(cause.into())),
        }
    }

    /// Reads each file's header, and changes nothing.
    pub fn survey(&self) -> Result<Survey, Damage> {
        let listed = self.entries().map_err(|cause| Damage {
            path: self.path.clone(),
            offset: 0,
            fault: cause.into(),
        })?;
        let mut names: Vec<_> = listed.into_iter().flatten().collect();
        names.sort();
        let mut survey = Survey { status: self.status()?, ..Survey::default() };
        let newest = (names.iter()).rfind(|name| matches!(name, Name::Snapshot(_)));
        if let Some(&name) = newest {
            survey.snapshot = self.snapshot(name)?;
        }
        let status = survey.status.unwrap_or_default();
        let (mut marks, mut headless) = (vec![status.synced], Vec::new());
        for name in names {
            let Name::Journal(number) = name else {
                continue;
            };
            if number < survey.snapshot.number {
                continue;
            }
            let (len, header) = self.header(name, JournalHeader::read);
            match header {
                Ok(header) if header.number == number => marks.push(header.previous),
                Ok(_) => return Err(self.damage(name, 0, Fault::Foreign)),
                Err(fault @ (Fault::Newer(_) | Fault::Io(_))) => {
                    return Err(self.damage(name, 0, fault));
                }
                Err(Fault::Short) => {}
                Err(fault) => headless.push((number, fault)),
            }
            survey.journals.insert(number, Found { len, synced: 0 });
        }
        let used = (marks.iter().map(|mark| mark.journal))
            .chain(survey.journals.keys().copied())
            .chain([survey.snapshot.number, status.snapshot]);
        survey.next_number = used.max().unwrap_or(0).saturating_add(1);
        survey.loss = self.find_loss(&mut survey, &marks);
        let synced = |number| survey.journals.get(&number).is_some_and(|j| j.synced > 0);
        match headless.into_iter().find(|&(number, _)| synced(number)) {
            Some((number, fault)) => Err(self.damage(Name::Journal(number), 0, fault)),
            None => Ok(survey),
        }
    }

    /// None if it is absent, or empty because the disk was full from the start.
    fn status(&self) -> Result<Option<Status>, Damage> {
        match self.header(Name::Status, Status::read) {
            (_, Ok(status)) => Ok(Some(status)),
            (0, Err(Fault::Short)) => Ok(None),
            (_, Err(Fault::Io(cause))) if cause.kind() == ErrorKind::NotFound => Ok(None),
            (_, Err(fault)) => Err(self.damage(Name::Status, 0, fault)),
        }
    }

    fn snapshot(&self, name: Name) -> Result<Snapshot, Damage> {
        match self.header(name, Snapshot::read) {
            (_, Ok(header)) if name == Name::Snapshot(header.number) => Ok(header),
            (_, header) => Err(self.damage(name, 0, header.err().unwrap_or(Fault::Foreign))),
        }
    }

    /// Gives each journal its confirmed length, and says what is missing.
    fn find_loss(&self, survey: &mut Survey, marks: &[Mark]) -> Option<String> {
        let missing = |name| Some(format!("{} is missing", self.path(name).display()));
        let mut loss = match survey.status {
            None if survey.next_number > 1 => missing(Name::Status),
            Some(status) if status.snapshot > survey.snapshot.number => {
                missing(Name::Snapshot(status.snapshot))
            }
            _ => None,
        };
        let first = survey.snapshot.number.max(1);
        for mark in marks.iter().filter(|mark| mark.journal >= first) {
            let name = Name::Journal(mark.journal);
            let Some(found) = survey.journals.get_mut(&mark.journal) else {
                loss = loss.or_else(|| missing(name));
                continue;
            };
            found.synced = found.synced.max(mark.len);
            if found.len < mark.len {
                let (path, lost) = (self.path(name), mark.len - found.len);
                loss = Some(format!("{} has lost {lost} octets", path.display()));
            }
        }
        loss
    }
}

impl fmt::Display for Folder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.display().fmt(f)
    }
}
