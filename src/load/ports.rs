//! The two ports on which the generator plays the RAN and the core.

use super::{Side, Sink, Wire};
use anyhow::{Result, ensure};
use capcache_dpdk::{Eal, Mbuf, MemifClient, Port, PortConfig, PortSpec, RxQueue, TxQueue};
use std::time::{Duration, Instant};

/// The most frames taken in one turn from ports that never run dry.
const DRAIN: usize = 4096;
const SIDES: [Side; 2] = [Side::Ran, Side::Core];

/// Two memif clients, which is the fast way.
pub struct Memifs {
    clients: [MemifClient; 2],
    queues: u32,
}

impl Memifs {
    pub fn connect(specs: &[PortSpec; 2], queues: u16, patience: Duration) -> Result<Self> {
        let connect = |spec| MemifClient::connect(spec, queues, patience);
        Ok(Self { clients: [connect(&specs[0])?, connect(&specs[1])?], queues: queues.into() })
    }

    /// The most frames in flight that are sure to find room.
    pub fn slots(&self) -> usize {
        self.clients[0].slots().min(self.clients[1].slots())
    }
}

impl Sink for Memifs {
    #[inline(always)]
    fn push(&mut self, side: Side, flow: u32, frame: &[u8]) {
        // A frame that finds no room never comes back, and so is counted as lost.
        self.try_push(side, flow, frame);
    }
}

impl Wire for Memifs {
    #[inline(always)]
    fn try_push(&mut self, side: Side, flow: u32, frame: &[u8]) -> bool {
        let queue = if self.queues == 1 { 0 } else { flow % self.queues };
        self.clients[side as usize].push(queue as usize, frame)
    }

    #[inline]
    fn flush(&mut self) {
        self.clients.iter_mut().for_each(MemifClient::flush);
    }

    fn unread(&self) -> usize {
        self.clients.iter().map(MemifClient::unread).sum()
    }

    #[inline(always)]
    fn receive(&mut self, mut each: impl FnMut(Side, &[u8])) -> usize {
        let mut count = 0;
        for (client, side) in self.clients.iter_mut().zip(SIDES) {
            count += client.receive(|frame| each(side, frame));
        }
        count
    }
}

struct Queue {
    rx: RxQueue,
    tx: TxQueue,
    waiting: Vec<Mbuf>,
}

/// Two DPDK ports of any kind.
pub struct Ports {
    queues: [Vec<Queue>; 2],
    ports: [Port; 2],
    burst: Vec<Mbuf>,
}

impl Ports {
    /// Opens the ports, and waits up to `patience` for their links.
    pub fn open(
        specs: &[PortSpec; 2],
        queues: u16,
        window: usize,
        patience: Duration,
    ) -> Result<Self> {
        let config = PortConfig { queues, spare_mbufs: window as u32, ..PortConfig::default() };
        let eal = Eal::init(specs, &config, &[])?;
        let ports = [Port::open(eal, &specs[0], &config)?, Port::open(eal, &specs[1], &config)?];
        let start = Instant::now();
        while let Some(port) = ports.iter().find(|port| !port.link().up) {
            ensure!(start.elapsed() < patience, "the link of {} did not come up", port.name());
            std::thread::sleep(Duration::from_millis(10));
        }
        let queue = |(rx, tx)| Queue { rx, tx, waiting: Vec::new() };
        let queues =
            ports.each_ref().map(|port| port.take_queues().into_iter().map(queue).collect());
        Ok(Self { queues, ports, burst: Vec::with_capacity(64) })
    }
}

impl Sink for Ports {
    fn push(&mut self, side: Side, flow: u32, frame: &[u8]) {
        let queues = &mut self.queues[side as usize];
        let queue = flow as usize % queues.len();
        queues[queue].waiting.extend(self.ports[side as usize].pool().alloc_from(frame));
    }
}

impl Wire for Ports {
    fn flush(&mut self) {
        for queue in self.queues.iter_mut().flatten() {
            queue.tx.send(&mut queue.waiting);
        }
    }

    fn receive(&mut self, mut each: impl FnMut(Side, &[u8])) -> usize {
        let mut count = 0;
        for (queues, side) in self.queues.iter_mut().zip(SIDES) {
            for queue in queues {
                while count < DRAIN && queue.rx.receive(&mut self.burst) > 0 {
                    count += self.burst.len();
                    self.burst.iter().for_each(|frame| each(side, frame.data()));
                    Mbuf::free_all(&mut self.burst);
                }
            }
        }
        count
    }
}
