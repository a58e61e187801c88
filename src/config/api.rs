//! `[api]`

use super::Problem;
use serde::Deserialize;
use std::path::{Path, PathBuf};

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Api {
    pub socket: Option<PathBuf>,
}

impl Api {
    /// Makes relative paths start at the folder of the configuration file.
    pub(super) fn resolve(&mut self, folder: &Path) {
        self.socket = self.socket.take().map(|path| folder.join(path));
    }

    pub(super) fn validate(&self) -> Result<(), Problem> {
        match &self.socket {
            Some(path) if path.as_os_str().len() > 107 => Err(Problem::new(
                "api.socket",
                "a socket's path holds at most 107 octets",
                "choose a shorter path",
            )),
            _ => Ok(()),
        }
    }
}
