//! Ports of every kind, behind one interface.

use crate::config::{MAX_MTU, PortConfig};
use crate::eal::Eal;
use crate::error::{Error, Result, lock};
use crate::ethdev::Ethdev;
use crate::linux::Interface;
use crate::pool::Pool;
use crate::queue::{Rx, RxQueue, Tx, TxQueue};
use crate::spec::PortSpec;
use crate::status::{Link, Offloads, Stats};
use std::sync::{Arc, Mutex};

enum Device {
    Ethdev(Arc<Ethdev>),
    Interface(Arc<Interface>),
}

/// A started port with its own pool. It closes once it and its queues are dropped.
pub struct Port {
    name: String,
    device: Device,
    pool: Pool,
    queues: Mutex<Vec<(RxQueue, TxQueue)>>,
}

impl Port {
    /// Opens and starts a port that was named to [`Eal::init`]. Its link may come up later.
    pub fn open(eal: Eal, spec: &PortSpec, config: &PortConfig) -> Result<Self> {
        Self::start(eal, spec, config).map_err(|error| Error(format!("port {spec}: {error}")))
    }

    fn start(eal: Eal, spec: &PortSpec, wanted: &PortConfig) -> Result<Self> {
        if wanted.queues == 0 || wanted.descriptors == 0 || !(68..=MAX_MTU).contains(&wanted.mtu) {
            return Err(Error(format!("it needs a queue, and an MTU from 68 to {MAX_MTU}")));
        }
        let config = &wanted.for_port(spec);
        let make_pool = |node| Pool::new(eal, config.mbufs(), config.segment(), node);
        let (device, pool, queues) = if let PortSpec::Interface(name) = spec {
            let interface = Arc::new(Interface::open(name, config, wanted.mtu)?);
            let pool = make_pool(interface.numa_node())?;
            let pair = |(rx, tx)| (RxQueue(Rx::Interface(rx)), TxQueue(Tx::Interface(tx)));
            let queues = interface.queues(pool)?.into_iter().map(pair).collect();
            (Device::Interface(interface), pool, queues)
        } else {
            let mut ethdev = Ethdev::probe(spec, config)?;
            ethdev.check_queues(config)?;
            let pool = make_pool(ethdev.numa_node())?;
            ethdev.start(config, pool)?;
            let ethdev = Arc::new(ethdev);
            let queue = |index| ethdev.queue(index, config);
            let pair =
                |index| (RxQueue(Rx::Ethdev(queue(index))), TxQueue(Tx::Ethdev(queue(index))));
            let queues = (0..config.queues).map(pair).collect();
            (Device::Ethdev(ethdev), pool, queues)
        };
        Ok(Self { name: spec.to_string(), device, pool, queues: Mutex::new(queues) })
    }

    /// The queues, in order. Later calls give none.
    pub fn take_queues(&self) -> Vec<(RxQueue, TxQueue)> {
        std::mem::take(&mut lock(&self.queues))
    }

    /// The PCI address, interface name or vdev name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The pool that the port receives into. Any port sends mbufs of any pool.
    pub fn pool(&self) -> Pool {
        self.pool
    }

    /// The NUMA node of the port's hardware.
    pub fn numa_node(&self) -> Option<u32> {
        match &self.device {
            Device::Ethdev(device) => device.numa_node(),
            Device::Interface(device) => device.numa_node(),
        }
    }

    /// The offloads in use.
    pub fn offloads(&self) -> Offloads {
        match &self.device {
            Device::Ethdev(device) => device.offloads,
            Device::Interface(_) => Offloads { symmetric_rss: true, ..Offloads::default() },
        }
    }

    /// The port's own MAC address.
    pub fn mac(&self) -> Result<[u8; 6]> {
        match &self.device {
            Device::Ethdev(device) => device.mac(),
            Device::Interface(device) => device.mac(),
        }
    }

    /// Sets the multicast addresses that a NIC which is not promiscuous receives.
    pub fn accept(&self, groups: &[[u8; 6]]) -> Result<()> {
        match &self.device {
            Device::Ethdev(device) => device.accept(groups),
            Device::Interface(_) => Ok(()),
        }
    }

    /// Why a NIC that was asked for every frame refused. Some that cannot do it do not refuse.
    pub fn promiscuity_error(&self) -> Option<&Error> {
        match &self.device {
            Device::Ethdev(device) => device.promiscuity_error.as_ref(),
            Device::Interface(_) => None,
        }
    }

    /// Whether the device was removed, or reset as a VF is by its PF. No frame passes after that.
    pub fn was_reset(&self) -> bool {
        matches!(&self.device, Device::Ethdev(device) if device.was_reset())
    }

    /// The state of the link. It may make a system call, so it is not for a worker.
    pub fn link(&self) -> Link {
        match &self.device {
            Device::Ethdev(device) => device.link(),
            Device::Interface(device) => device.link(),
        }
    }

    /// Raises or lowers the link, so that the peer sees it. Most VFs and vdevs cannot.
    pub fn set_link(&self, up: bool) -> Result<()> {
        match &self.device {
            Device::Ethdev(device) => device.set_link(up),
            Device::Interface(device) => device.set_link(up),
        }
    }

    /// The counters. It may make a system call, so it is not for a worker.
    pub fn stats(&self) -> Stats {
        match &self.device {
            Device::Ethdev(device) => device.stats(),
            Device::Interface(device) => device.stats(),
        }
    }
}
