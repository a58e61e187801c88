//! Keeps a memif client connected.

use crate::eal::on_interrupt_thread;
use crate::error::{Error, Result};
use crate::logs::call;
use crate::status::Link;
use capcache_dpdk_sys as sys;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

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
                if Link::of_ethdev(port).up {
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
    Link::of_ethdev(port).up || call("connect", restart).is_ok()
}

impl Drop for Connector {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}
