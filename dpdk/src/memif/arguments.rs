//! A memif's vdev string: checked, and completed for the driver.

use crate::error::{Error, Result};
use std::os::unix::{fs::FileTypeExt, net::UnixStream};
use std::{fs, io, path::Path};

const KEYS: [&str; 9] =
    ["id", "role", "bsize", "rsize", "socket", "socket-abstract", "mac", "zero-copy", "secret"];
/// The longest address of a Unix socket.
const MAX_SOCKET: usize = 107;

/// A memif's vdev string.
pub(crate) struct Arguments {
    name: String,
    pairs: Vec<(String, String)>,
}

impl Arguments {
    /// `None` for another driver. One unknown key would make this driver ignore all the others.
    pub(crate) fn parse(vdev: &str) -> Result<Option<Self>> {
        let mut parts = vdev.split(',').map(str::trim).filter(|part| !part.is_empty());
        let Some(name) = parts.next().filter(|name| name.starts_with("net_memif")) else {
            return Ok(None);
        };
        let pair = |part: &str| match part.split_once('=') {
            Some(("role", role)) if !["server", "client"].contains(&role) => {
                Err(Error(format!("{name}: role is server or client, not {role:?}")))
            }
            Some(("socket-abstract", value)) if !["yes", "no"].contains(&value) => {
                Err(Error(format!("{name}: socket-abstract is yes or no, not {value:?}")))
            }
            Some((key, value)) if KEYS.contains(&key) && !value.is_empty() => {
                Ok((key.to_owned(), value.to_owned()))
            }
            _ => Err(Error(format!(
                "{name}: {:?} is not KEY=VALUE with one of the keys {}",
                part.split('=').next().unwrap_or(part),
                KEYS.join(", ")
            ))),
        };
        let pairs = parts.map(pair).collect::<Result<_>>()?;
        Ok(Some(Self { name: name.to_owned(), pairs }))
    }

    pub(super) fn get(&self, key: &str) -> Option<&str> {
        self.pairs.iter().rfind(|pair| pair.0 == key).map(|pair| pair.1.as_str())
    }

    fn set(&mut self, key: &str, value: String) {
        self.pairs.retain(|pair| pair.0 != key);
        self.pairs.push((key.to_owned(), value));
    }

    pub(super) fn socket(&self) -> &str {
        self.get("socket").unwrap_or("/run/memif.sock")
    }

    pub(crate) fn is_client(&self) -> bool {
        self.get("role") != Some("server")
    }

    /// Clears the way for the socket, and returns the string for the driver.
    pub(crate) fn prepare(&mut self, frame_room: u16) -> Result<String> {
        // After a frame that spans two buffers, the driver leaves a flag that joins later frames.
        // A server keeps the default: DPDK 24.11 takes its `bsize` for the client's, and writes a
        // frame of up to that length into one buffer.
        if self.is_client() && self.get("bsize").is_none() {
            self.set("bsize", frame_room.to_string());
        }
        if let (Some("no"), Some(socket)) = (self.get("socket-abstract"), self.get("socket")) {
            // The driver refuses a relative path.
            let path = std::path::absolute(socket)
                .map_err(|error| Error(format!("cannot find {socket}: {error}")))?;
            if !self.is_client() {
                remove_if_stale(&path);
            }
            self.set("socket", path.display().to_string());
        }
        if let Some(socket) = self.get("socket").filter(|socket| socket.len() > MAX_SOCKET) {
            return Err(Error(format!("the socket {socket} is over {MAX_SOCKET} characters long")));
        }
        let pairs = self.pairs.iter().map(|(key, value)| format!(",{key}={value}"));
        Ok(self.name.clone() + &pairs.collect::<String>())
    }
}

/// Removes the socket of a server that was killed.
fn remove_if_stale(path: &Path) {
    // A live server's socket is of another type, so it gives another error and sees no client.
    let refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
    if fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket())
        && UnixStream::connect(path).is_err_and(refused)
    {
        let _ = fs::remove_file(path);
    }
}
