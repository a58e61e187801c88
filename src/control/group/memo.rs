//! What a member leaves in the state folder for the process that follows it.

use super::layout::PARTITIONS;
use crate::types::Stamp;
use serde::{Deserialize, Serialize};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::{fs, path::Path};

const FILE: &str = "group.json";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Memo {
    pub name: String,
    pub member: u64,
    pub epochs: [u64; PARTITIONS],
    /// The group's time of the last heartbeat.
    pub beat: u64,
    /// The group's time before which every peer's change was applied.
    pub caught_up: u64,
    /// The group's time after which nothing was sent.
    pub sent_until: u64,
    /// Every change with an earlier stamp was published.
    pub published: Stamp,
    /// A deletion was not, and the state cannot show it.
    pub owes_deletions: bool,
}

impl Memo {
    /// A folder without a memo of this group has published nothing. A damaged one may owe anything.
    pub fn read(folder: &Path, name: &str) -> Self {
        let memo = match fs::read(folder.join(FILE)) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Self::default(),
            read => read.and_then(|octets| Ok(serde_json::from_slice::<Self>(&octets)?)),
        };
        match memo {
            Ok(memo) if memo.name == name => memo,
            Ok(_) => Self::default(),
            Err(cause) => {
                log::warn!("group: cannot read {}: {cause}", folder.join(FILE).display());
                Self { owes_deletions: true, ..Self::default() }
            }
        }
    }

    pub fn write(&self, folder: &Path) -> io::Result<()> {
        let draft = folder.join("group.json.new");
        let mut options = fs::File::options();
        let mut file = options.write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        file.write_all(&serde_json::to_vec(self)?)?;
        file.sync_data()?;
        fs::rename(draft, folder.join(FILE))
    }
}
