//! A state folder, and a process that keeps it, without threads or workers.

use crate::cache::{Change, Entry, Facts, Flags, Journal, Origin, Parts, Profile, Record, Store};
use crate::config::Config;
use crate::control::state::encode::Encoder;
use crate::control::state::folder::{Damage, Folder, Name};
use crate::control::state::load::{self, Report};
use crate::control::state::recover::{self, Host, Opened};
use crate::control::state::rings::RingHome;
use crate::control::state::snapshot::Unfinished;
use crate::types::{Key, RADIO, SECOND, Stamp, System};
use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use tempfile::TempDir;

pub fn key(number: u8) -> Key {
    Key::imsi(System::Eps, format!("00101{number:010}").parse().unwrap())
}

pub fn entry(record: &Record) -> Entry<'_> {
    Entry::Put {
        key: record.key,
        link: record.link,
        device: record.device,
        tracking: record.tracking,
        stamp: record.stamp,
        profile: &record.profile,
    }
}

/// A machine with a state folder.
pub struct Site {
    pub root: TempDir,
    pub config: Config,
    pub host: Host,
    /// Profiles are only equal within one store.
    pub store: Arc<Store>,
}

impl Site {
    pub fn new() -> Self {
        let root = TempDir::new().unwrap();
        let memory = root.path().join("memory");
        fs::create_dir(&memory).unwrap();
        let mut config = Config::default();
        config.journal.ring_mb = Some(2);
        let (boot, now) = (1, 1000 * SECOND);
        let host = Host { memory, boot, now };
        let store = Arc::new(Store::new(1 << 26));
        Self { root, config, host, store }
    }

    pub fn folder(&self) -> PathBuf {
        self.root.path().join("state")
    }

    pub fn file(&self, name: Name) -> PathBuf {
        self.folder().join(name.to_string())
    }

    pub fn edit(&self, name: Name, edit: impl FnOnce(&mut Vec<u8>)) {
        let mut octets = fs::read(self.file(name)).unwrap();
        edit(&mut octets);
        fs::write(self.file(name), octets).unwrap();
    }

    pub fn ring_files(&self) -> usize {
        fs::read_dir(&self.host.memory).unwrap().count()
    }

    pub fn lose_power(&mut self) {
        self.host.boot += 1;
        fs::remove_dir_all(&self.host.memory).unwrap();
        fs::create_dir(&self.host.memory).unwrap();
    }

    /// Starts a process with two workers. Dropping it is a crash.
    pub fn try_start(&self) -> Result<Process, Damage> {
        let folder = Arc::new(Folder::open(&self.folder()).unwrap());
        let survey = folder.survey()?;
        let home = RingHome::new(&self.host.memory, &self.folder()).unwrap();
        let opened = recover::open(&folder, survey, &home, &self.config, 2, &self.host).unwrap();
        let store = self.store.clone();
        let mut records = BTreeMap::new();
        let report = load::read(&folder, &opened.plan, &store, |batch| {
            (batch.into_iter()).for_each(|change| apply(&mut records, change));
            true
        });
        Ok(Process {
            stamp: opened.not_before,
            report: report.unwrap(),
            folder,
            opened,
            store,
            records,
        })
    }

    pub fn start(&self) -> Process {
        self.try_start().unwrap()
    }
}

/// As the workers do, it remembers no deletion.
pub fn apply(records: &mut BTreeMap<Key, Record>, change: Change) {
    let stamp = records.get(&change.key()).map_or(0, |record| record.stamp);
    match change {
        Change::Restore(record) if record.stamp >= stamp => _ = records.insert(record.key, record),
        Change::Remove { key, before } if stamp < before => _ = records.remove(&key),
        Change::Forget { key, before, .. } if stamp < before => _ = records.remove(&key),
        _ => {}
    }
}

pub struct Process {
    pub folder: Arc<Folder>,
    pub opened: Opened,
    pub report: Report,
    pub store: Arc<Store>,
    pub records: BTreeMap<Key, Record>,
    pub stamp: Stamp,
}

impl Process {
    pub fn journal(&mut self, number: u8, entry: Entry<'_>, origin: Origin) {
        let journal = &mut self.opened.journals[usize::from(number % 2)];
        journal.write(entry, origin);
        journal.commit();
    }

    pub fn put_as(&mut self, origin: Origin, number: u8, capability: &[u8]) {
        let mut parts = Parts::default();
        parts[RADIO] = Some(self.store.intern(capability).unwrap());
        self.stamp += 1;
        let record = Record {
            key: key(number),
            link: None,
            device: 0,
            stamp: self.stamp,
            tracking: Default::default(),
            profile: Arc::new(Profile::new(parts, Facts::default())),
        };
        self.journal(number, entry(&record), origin);
        self.records.insert(record.key, record);
    }

    pub fn put(&mut self, number: u8, capability: &str) -> &mut Self {
        self.put_as(Origin::Wire, number, capability.as_bytes());
        self
    }

    pub fn remove(&mut self, number: u8) -> &mut Self {
        self.stamp += 1;
        let (key, stamp) = (key(number), self.stamp);
        self.journal(number, Entry::Remove { key, stamp }, Origin::Wire);
        self.records.remove(&key);
        self
    }

    pub fn commit(&mut self) -> &mut Self {
        self.opened.writer.commit().unwrap();
        self
    }

    pub fn stop(&mut self) {
        self.opened.writer.close().unwrap();
    }

    /// Takes a snapshot, with `meanwhile` between the scan and its end.
    pub fn snapshot_with(&mut self, meanwhile: impl FnOnce(&mut Self)) -> &mut Self {
        let (folder, cut) = (self.folder.clone(), self.opened.writer.cut().unwrap());
        let mut file = Unfinished::new(&folder, cut, Encoder::new(1 << 20)).unwrap();
        (self.records.values()).for_each(|record| file.add(record).unwrap());
        meanwhile(self);
        let snapshot = file.finish().unwrap();
        self.opened.writer.adopt(cut, snapshot).unwrap();
        folder.remove_before(snapshot.number).unwrap();
        self
    }

    pub fn snapshot(&mut self) -> &mut Self {
        self.snapshot_with(|_| {})
    }

    /// The capabilities in the order of their keys, with `?` after those that are unconfirmed.
    pub fn held(&self) -> String {
        let show = |record: &Record| {
            let octets = record.profile.parts()[RADIO].as_ref().unwrap();
            let doubt = record.profile.flags().contains(Flags::UNCONFIRMED);
            String::from_utf8_lossy(&octets[..octets.len().min(8)]).into_owned()
                + if doubt { "?" } else { "" }
        };
        let shown: Vec<_> = self.records.values().map(show).collect();
        shown.join(" ")
    }
}
