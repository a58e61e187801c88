//! One Linux interface: its queues, its link and its counters.

use super::channel::{Channel, Counters};
use super::receive::Receiver;
use super::send::Sender;
use super::socket::{self, Socket};
use crate::config::PortConfig;
use crate::error::{Error, Result};
use crate::pool::Pool;
use crate::status::{Link, Stats};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub(crate) struct Interface {
    name: String,
    index: i32,
    config: PortConfig,
    channels: Vec<Arc<Channel>>,
}

fn failed(what: &str) -> impl Fn(io::Error) -> Error {
    move |error| {
        let denied = error.kind() == io::ErrorKind::PermissionDenied;
        let hint = if denied { "; it needs root, or CAP_NET_RAW and CAP_NET_ADMIN" } else { "" };
        Error(format!("cannot {what}: {error}{hint}"))
    }
}

impl Interface {
    pub(crate) fn open(name: &str, config: &PortConfig, wanted_mtu: u16) -> Result<Self> {
        let reply =
            socket::query(name, libc::SIOCGIFINDEX).map_err(failed("find the interface"))?;
        // SAFETY: this request fills in the index.
        let index = unsafe { reply.ifru_ifindex };
        if let Some(own) = socket::mtu(name).filter(|&own| own < wanted_mtu.into()) {
            log::warn!("{name} has an MTU of {own}, not {wanted_mtu}: longer frames will be lost");
        }
        let channel = |_| {
            let (rx, tx) = (Socket::packet()?, Socket::packet()?);
            Ok(Arc::new(Channel { rx, tx, counters: Counters::default() }))
        };
        let channels = (0..config.queues).map(channel).collect::<io::Result<_>>();
        let channels = channels.map_err(failed("open a packet socket"))?;
        Ok(Self { name: name.to_owned(), index, config: config.clone(), channels })
    }

    /// Starts to receive into `pool`.
    pub(crate) fn queues(&self, pool: Pool) -> Result<Vec<(Receiver, Sender)>> {
        let mut group = None;
        let mut queues = Vec::new();
        let mut start = |channel: &Arc<Channel>| {
            let receiver = Receiver::new(channel.clone(), &self.config, pool)?;
            // Until it is in the group, each socket would get its own copy of every frame.
            channel.rx.accept_nothing()?;
            channel.rx.bind(self.index, libc::ETH_P_ALL as u16)?;
            channel.rx.set_promiscuous(self.index)?;
            if self.channels.len() > 1 {
                group = Some(channel.rx.join_fanout(group)?);
            }
            channel.tx.bind(self.index, 0)?;
            channel.tx.enlarge_send_buffer();
            let sender = Sender::new(channel.clone());
            queues.push((receiver, sender));
            Ok(())
        };
        let accept = |channel: &Arc<Channel>| channel.rx.accept(self.config.outgoing);
        (self.channels.iter().try_for_each(&mut start))
            .and_then(|()| self.channels.iter().try_for_each(accept))
            .map_err(failed("set up a packet socket (is the interface up?)"))?;
        Ok(queues)
    }

    fn read_number(&self, file: &str) -> Option<u32> {
        let path = format!("/sys/class/net/{}/{file}", self.name);
        std::fs::read_to_string(path).ok()?.trim().parse().ok()
    }

    pub(crate) fn numa_node(&self) -> Option<u32> {
        self.read_number("device/numa_node")
    }

    pub(crate) fn mac(&self) -> Result<[u8; 6]> {
        let reply = socket::query(&self.name, libc::SIOCGIFHWADDR);
        // SAFETY: this request fills in the hardware address.
        let address = unsafe { reply.map_err(failed("read the MAC address"))?.ifru_hwaddr };
        Ok(std::array::from_fn(|index| address.sa_data[index] as u8))
    }

    fn flags(&self) -> io::Result<i32> {
        // SAFETY: this request fills in the flags.
        socket::query(&self.name, libc::SIOCGIFFLAGS)
            .map(|reply| unsafe { reply.ifru_flags }.into())
    }

    pub(crate) fn link(&self) -> Link {
        let up = self.flags().is_ok_and(|flags| flags & libc::IFF_RUNNING != 0);
        Link { up, megabits: self.read_number("speed").filter(|_| up) }
    }

    pub(crate) fn set_link(&self, up: bool) -> Result<()> {
        let set = |flags: i32| {
            let flags = if up { flags | libc::IFF_UP } else { flags & !libc::IFF_UP };
            socket::set_flags(&self.name, flags as i16)
        };
        self.flags().and_then(set).map_err(failed("set the link's state"))
    }

    pub(crate) fn stats(&self) -> Stats {
        for channel in &self.channels {
            channel.counters.rx_missed.fetch_add(channel.rx.take_drops(), Relaxed);
        }
        let sum = |counter: fn(&Counters) -> &AtomicU64| {
            self.channels.iter().map(|channel| counter(&channel.counters).load(Relaxed)).sum()
        };
        Stats {
            rx_frames: sum(|c| &c.rx_frames),
            rx_octets: sum(|c| &c.rx_octets),
            rx_missed: sum(|c| &c.rx_missed),
            rx_errors: sum(|c| &c.rx_errors),
            rx_oversized: sum(|c| &c.rx_oversized),
            rx_no_mbuf: sum(|c| &c.rx_no_mbuf),
            tx_frames: sum(|c| &c.tx_frames),
            tx_octets: sum(|c| &c.tx_octets),
            tx_errors: sum(|c| &c.tx_errors),
        }
    }
}
