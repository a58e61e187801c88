//! The file of what the wire has shown of the network: core nodes, and the access of each tracking area.

use super::folder::{Folder, Name, private_file};
use crate::engine::Fact;
use std::fs;
use std::io::{self, ErrorKind, Write};

/// A file that cannot be read costs only what has to be learned again.
pub fn read(folder: &Folder) -> Vec<Fact> {
    let path = folder.path(Name::Network);
    match fs::read(&path).and_then(|text| Ok(serde_json::from_slice(&text)?)) {
        Ok(facts) => facts,
        Err(cause) if cause.kind() == ErrorKind::NotFound => Vec::new(),
        Err(cause) => {
            log::warn!(
                "state: cannot read {}: {cause}; the network is learned again",
                path.display()
            );
            Vec::new()
        }
    }
}

pub fn write(folder: &Folder, facts: &[Fact]) -> io::Result<()> {
    let unfinished = folder.path(Name::UnfinishedNetwork);
    let mut file = private_file().create(true).truncate(true).open(&unfinished)?;
    file.write_all(&serde_json::to_vec(facts)?)?;
    file.sync_data()?;
    fs::rename(unfinished, folder.path(Name::Network))?;
    folder.sync()
}
