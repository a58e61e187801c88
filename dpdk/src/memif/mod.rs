//! What DPDK's memif driver leaves to its caller: checked arguments, stale sockets, reconnection.

mod client;
mod control;

pub use client::MemifClient;

use crate::eal::on_interrupt_thread;
use crate::logs::call;
use crate::{Error, Result, ethdev, sys};
use std::os::unix::{fs::FileTypeExt, net::UnixStream};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{fs, io, path::Path, thread};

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

    fn get(&self, key: &str) -> Option<&str> {
        self.pairs.iter().rfind(|pair| pair.0 == key).map(|pair| pair.1.as_str())
    }

    fn set(&mut self, key: &str, value: String) {
        self.pairs.retain(|pair| pair.0 != key);
        self.pairs.push((key.to_owned(), value));
    }

    fn socket(&self) -> &str {
        self.get("socket").unwrap_or("/run/memif.sock")
    }

    pub(crate) fn is_client(&self) -> bool {
        self.get("role") != Some("server")
    }

    /// Clears the way for the socket, and returns the string for the driver.
    pub(crate) fn prepare(&mut self, frame_room: u16) -> Result<String> {
        // After a frame that spans two buffers, the driver leaves a flag that joins later frames.
        if self.get("bsize").is_none() {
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

/// Connects a client whenever its server is there, until dropped. The driver tries only once.
pub(crate) struct Connector(Option<(mpsc::Sender<()>, thread::JoinHandle<()>)>);

impl Connector {
    pub(crate) fn start(port: u16) -> Result<Self> {
        const RETRY: Duration = Duration::from_millis(50);
        const HANDSHAKE: Duration = Duration::from_secs(3);
        let (stop, stopped) = mpsc::channel();
        let run = move || {
            let mut connecting: Option<Instant> = None;
            loop {
                if ethdev::link(port).up {
                    connecting = None;
                } else if connecting.is_none_or(|since| since.elapsed() > HANDSHAKE) {
                    let started = on_interrupt_thread(move || restart(port)).unwrap_or(false);
                    connecting = started.then(Instant::now);
                }
                if stopped.recv_timeout(RETRY) != Err(RecvTimeoutError::Timeout) {
                    break;
                }
            }
        };
        let thread = (thread::Builder::new().name("memif-connect".into()).spawn(run))
            .map_err(|error| Error(format!("cannot start a thread: {error}")))?;
        Ok(Self(Some((stop, thread))))
    }
}

fn restart(port: u16) -> bool {
    // SAFETY: the port is configured, and its gates admit no burst while the link is down.
    let restart = || unsafe {
        sys::rte_eth_dev_stop(port);
        sys::rte_eth_dev_start(port)
    };
    ethdev::link(port).up || call("connect", restart).is_ok()
}

impl Drop for Connector {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
