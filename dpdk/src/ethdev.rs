//! Ports that a DPDK driver runs: PCI devices and vdevs.

use crate::config::{FRAME_OVERHEAD, PortConfig};
use crate::eal::on_interrupt_thread;
use crate::error::{Error, Result, c_string, lock};
use crate::gate::{self, Gate};
use crate::logs::{call, call_at};
use crate::mbuf::Mbuf;
use crate::memif::{arguments::Arguments, connector::Connector};
use crate::pool::Pool;
use crate::spec::PortSpec;
use crate::status::{Link, Offloads, Stats};
use capcache_dpdk_sys as sys;
use std::ffi::CStr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

/// Repeated, this Toeplitz key gives the same hash when source and destination are swapped.
const SYMMETRIC_KEY: [u8; 2] = [0x6d, 0x5a];
/// The shortest Ethernet frame, without its check sequence.
const MIN_FRAME: usize = 60;
const RX_UDP: u64 =
    sys::CAPCACHE_ETH_RX_OFFLOAD_IPV4_CKSUM | sys::CAPCACHE_ETH_RX_OFFLOAD_UDP_CKSUM;

/// The ports in use. Its lock serialises probing and closing, which are not thread-safe.
static OPEN: Mutex<Vec<u16>> = Mutex::new(Vec::new());

pub(crate) struct Ethdev {
    id: u16,
    info: sys::rte_eth_dev_info,
    pci: bool,
    memif: Option<Arguments>,
    connector: Option<Connector>,
    pub(crate) offloads: Offloads,
    pub(crate) promiscuity_error: Option<Error>,
    /// The ids of the extended counters of frames that were too long.
    oversize_counters: Vec<u64>,
    oversized: AtomicU64,
    unsendable: AtomicU64,
    /// The last counters read. Its lock serialises this port's control calls.
    counters: Mutex<Stats>,
}

// SAFETY: the pointers in `info` are used only at start and on drop, and control calls hold `counters`.
unsafe impl Send for Ethdev {}
// SAFETY: as for `Send`.
unsafe impl Sync for Ethdev {}

impl Ethdev {
    pub(crate) fn probe(spec: &PortSpec, config: &PortConfig) -> Result<Self> {
        let mut open = lock(&OPEN);
        let name = c_string(spec.name())?;
        let mut id = 0;
        // SAFETY: both pointers are valid for the call.
        let mut find = || unsafe { sys::rte_eth_dev_get_port_by_name(name.as_ptr(), &mut id) };
        let mut memif = None;
        if let PortSpec::Vdev(text) = spec {
            if find() == 0 {
                return Err(Error("another port has this name".into()));
            }
            memif = Arguments::parse(text)?;
            let text = match &mut memif {
                Some(arguments) => {
                    on_interrupt_thread(gate::guard_this_thread)?;
                    c_string(&arguments.prepare(config.frame_room())?)?
                }
                None => c_string(text)?,
            };
            // SAFETY: the string is terminated, and is copied.
            call("create the device", || unsafe { sys::rte_dev_probe(text.as_ptr()) })?;
        }
        let pci = matches!(spec, PortSpec::Pci(_));
        let hint = if pci { " (is it there, and bound to vfio-pci?)" } else { "" };
        call(&format!("find the device{hint}"), find)?;
        let mut info = sys::rte_eth_dev_info::default();
        // SAFETY: `info` is valid for the call.
        call("query the device", || unsafe { sys::rte_eth_dev_info_get(id, &mut info) })?;
        if open.contains(&id) {
            return Err(Error("it is open already".into()));
        }
        open.push(id);
        Ok(Self {
            id,
            info,
            pci,
            memif,
            connector: None,
            offloads: Offloads::default(),
            promiscuity_error: None,
            oversize_counters: Vec::new(),
            oversized: 0.into(),
            unsendable: 0.into(),
            counters: Mutex::default(),
        })
    }

    pub(crate) fn check_queues(&self, config: &PortConfig) -> Result<()> {
        let most = self.info.max_rx_queues.min(self.info.max_tx_queues);
        if config.queues > most {
            return Err(Error(format!("it has {most} queues, and {} are needed", config.queues)));
        }
        Ok(())
    }

    pub(crate) fn start(&mut self, config: &PortConfig, pool: Pool) -> Result<()> {
        let _control = lock(&OPEN);
        self.configure(config, pool)?;
        let id = self.id;
        // A driver fails if the node that it is given has no hugepages.
        let node = pool.node.unwrap_or(u32::MAX);
        let (mut rx, mut tx) = (config.descriptors, config.descriptors);
        // SAFETY: the port is configured and not started, the pool lives for ever, and a null
        // configuration asks for the driver's defaults.
        unsafe {
            call("size the queues", || {
                sys::rte_eth_dev_adjust_nb_rx_tx_desc(id, &mut rx, &mut tx)
            })?;
            for queue in 0..config.queues {
                call("set up an RX queue", || {
                    sys::rte_eth_rx_queue_setup(id, queue, rx, node, std::ptr::null(), pool.raw())
                })?;
                call("set up a TX queue", || {
                    sys::rte_eth_tx_queue_setup(id, queue, tx, node, std::ptr::null())
                })?;
            }
        }
        // SAFETY: the port exists.
        call("watch for resets", || unsafe { sys::capcache_watch_for_reset(id) })?;
        if self.memif.as_ref().is_some_and(Arguments::is_client) {
            self.connector = Some(Connector::start(id)?);
            return Ok(());
        }
        let level = self.log_level();
        // SAFETY: every queue is set up.
        let start =
            move || call_at(level, "start the device", || unsafe { sys::rte_eth_dev_start(id) });
        if self.memif.is_some() { on_interrupt_thread(start)? } else { start() }?;
        if self.pci {
            // A VF's counters are the NIC's, and run on from the last process.
            // SAFETY: the port exists.
            unsafe { sys::rte_eth_stats_reset(id) };
            self.oversize_counters = oversize_counters(id);
        }
        self.set_filters(config)
    }

    fn set_filters(&mut self, config: &PortConfig) -> Result<()> {
        let id = self.id;
        if config.promiscuous || !self.pci {
            // SAFETY: the port exists.
            let result = call("receive every frame", || unsafe {
                sys::rte_eth_allmulticast_enable(id);
                sys::rte_eth_promiscuous_enable(id)
            });
            self.promiscuity_error = result.err().filter(|_| self.pci);
        } else if self.info.rx_offload_capa & sys::CAPCACHE_ETH_RX_OFFLOAD_VLAN_FILTER != 0 {
            for &vlan in &config.vlans {
                let what = format!("receive VLAN {vlan} (has the PF given this VF a VLAN?)");
                // SAFETY: the port exists.
                call(&what, || unsafe { sys::rte_eth_dev_vlan_filter(id, vlan, 1) })?;
            }
        }
        Ok(())
    }

    pub(crate) fn mac(&self) -> Result<[u8; 6]> {
        let mut mac = sys::rte_ether_addr::default();
        // SAFETY: `mac` is valid for the call.
        call("read the MAC address", || unsafe { sys::rte_eth_macaddr_get(self.id, &mut mac) })?;
        Ok(mac.addr_bytes)
    }

    pub(crate) fn accept(&self, groups: &[[u8; 6]]) -> Result<()> {
        if !self.pci || groups.is_empty() {
            return Ok(());
        }
        let _control = lock(&self.counters);
        let mut groups: Vec<_> =
            groups.iter().map(|&addr_bytes| sys::rte_ether_addr { addr_bytes }).collect();
        // SAFETY: the port exists, and the driver copies the list.
        call("receive multicast frames", || unsafe {
            match sys::rte_eth_dev_set_mc_addr_list(
                self.id,
                groups.as_mut_ptr(),
                groups.len() as u32,
            ) {
                0 => 0,
                // The drivers of some whole ports keep no such list.
                _ => sys::rte_eth_allmulticast_enable(self.id),
            }
        })
    }

    /// A VF's driver only logs some refusals by its PF, such as that of an MTU, and goes on.
    fn log_level(&self) -> log::Level {
        if self.pci { log::Level::Warn } else { log::Level::Debug }
    }

    /// Whether the NIC lets in jumbo frames, for its queues to count and drop. Not all of Intel's
    /// gigabit ports count them, and none has a vector receive function to lose by it.
    fn checks_length_in_software(&self) -> bool {
        // SAFETY: the driver's name is a terminated static string.
        let driver = unsafe { CStr::from_ptr(self.info.driver_name) };
        [c"net_e1000_igb", c"net_e1000_em"].contains(&driver)
    }

    fn configure(&mut self, config: &PortConfig, pool: Pool) -> Result<()> {
        let info = &self.info;
        let mut conf = sys::rte_eth_conf::default();
        // Vdevs claim a limit of 1,518 octets, but carry what their buffers hold.
        conf.rxmode.mtu = if self.pci { config.mtu } else { config.mtu.min(1500) }.into();
        let mut rx = 0;
        if self.checks_length_in_software() {
            let most = info.max_rx_pktlen.saturating_sub(FRAME_OVERHEAD.into());
            conf.rxmode.mtu = conf.rxmode.mtu.max(most.min(9000));
            rx |= sys::CAPCACHE_ETH_RX_OFFLOAD_SCATTER;
        }
        if config.offloads {
            rx |= RX_UDP | sys::CAPCACHE_ETH_RX_OFFLOAD_SCTP_CKSUM;
        }
        if pool.segment_size() < config.frame_room().into() {
            rx |= sys::CAPCACHE_ETH_RX_OFFLOAD_SCATTER;
        }
        if self.pci && !config.vlans.is_empty() {
            rx |= sys::CAPCACHE_ETH_RX_OFFLOAD_VLAN_FILTER;
        }
        // SAFETY: the pointer is into the port's own data, which lives as long as the port.
        let flags = u64::from(unsafe { *info.dev_flags });
        conf.intr_conf.set_rmv((flags & sys::CAPCACHE_ETH_DEV_INTR_RMV != 0).into());
        rx &= info.rx_offload_capa;
        conf.rxmode.offloads = rx;
        // A NIC that may be given chains loses its vector transmit function.
        if !self.pci {
            conf.txmode.offloads = sys::CAPCACHE_ETH_TX_OFFLOAD_MULTI_SEGS & info.tx_offload_capa;
        }

        // Addresses alone: with ports in the hash, a fragment would leave its flow's queue.
        let mut hash = sys::CAPCACHE_ETH_RSS_IP & info.flow_type_rss_offloads;
        if hash & sys::CAPCACHE_ETH_RSS_IPV4 == 0 {
            // An X710 hashes only the packet types that are named, each with its ports.
            let transports = sys::CAPCACHE_ETH_RSS_UDP | sys::CAPCACHE_ETH_RSS_SCTP;
            hash |= transports & info.flow_type_rss_offloads;
        }
        let key_len = if info.hash_key_size == 0 { 40 } else { info.hash_key_size };
        let rss = config.queues > 1 && hash != 0;
        if self.pci && config.queues > 1 && !rss {
            log::warn!("port {}: it has no RSS, so one worker receives every frame", self.id);
        }
        if rss {
            // The device keeps the pointer, and reads the key again at each start.
            let key = SYMMETRIC_KEY.repeat(128).leak();
            conf.rxmode.mq_mode = sys::CAPCACHE_ETH_MQ_RX_RSS;
            let rss_conf = &mut conf.rx_adv_conf.rss_conf;
            (rss_conf.rss_key, rss_conf.rss_key_len) = (key.as_mut_ptr(), key_len);
            rss_conf.rss_hf = hash;
        }
        let configure = |conf: &sys::rte_eth_conf| {
            // SAFETY: the port is not started, and `conf` is copied.
            call_at(self.log_level(), "configure the device", || unsafe {
                sys::rte_eth_dev_configure(self.id, config.queues, config.queues, conf)
            })
        };
        let mut symmetric_rss = rss;
        if let Err(error) = configure(&conf) {
            if !rss {
                return Err(error);
            }
            // Some VFs take no key.
            let rss_conf = &mut conf.rx_adv_conf.rss_conf;
            (rss_conf.rss_key, rss_conf.rss_key_len) = (std::ptr::null_mut(), 0);
            symmetric_rss = false;
            configure(&conf)?;
        }
        self.offloads = Offloads {
            rx_udp_checksum: rx & RX_UDP == RX_UDP,
            rx_sctp_checksum: rx & sys::CAPCACHE_ETH_RX_OFFLOAD_SCTP_CKSUM != 0,
            tx_udp_checksum: false,
            symmetric_rss,
        };
        Ok(())
    }

    pub(crate) fn queue(self: &Arc<Self>, index: u16, config: &PortConfig) -> Queue {
        let longest =
            if self.pci { self.info.max_rx_pktlen as usize } else { config.frame_room().into() };
        Queue {
            device: self.clone(),
            port: self.id,
            index,
            gate: self.memif.as_ref().map(|_| Gate::new()),
            pci: self.pci,
            longest_received: (self.checks_length_in_software())
                .then(|| usize::from(config.mtu + FRAME_OVERHEAD)),
            restores_tags: self.pci && !config.vlans.is_empty(),
            longest,
        }
    }

    pub(crate) fn numa_node(&self) -> Option<u32> {
        // SAFETY: the port exists.
        u32::try_from(unsafe { sys::rte_eth_dev_socket_id(self.id) }).ok().filter(|_| self.pci)
    }

    pub(crate) fn was_reset(&self) -> bool {
        // SAFETY: the port exists.
        unsafe { sys::capcache_was_reset(self.id) }
    }

    pub(crate) fn link(&self) -> Link {
        let _control = lock(&self.counters);
        Link::of_ethdev(self.id)
    }

    pub(crate) fn set_link(&self, up: bool) -> Result<()> {
        let _control = lock(&self.counters);
        let set = if up { sys::rte_eth_dev_set_link_up } else { sys::rte_eth_dev_set_link_down };
        // SAFETY: the port exists.
        call("set the link's state", || unsafe { set(self.id) })
    }

    pub(crate) fn stats(&self) -> Stats {
        let mut last = lock(&self.counters);
        let mut now = sys::rte_eth_stats::default();
        // SAFETY: `now` is valid for the call.
        unsafe { sys::rte_eth_stats_get(self.id, &mut now) };
        let ids = &self.oversize_counters;
        let mut oversized = vec![0; ids.len()];
        if !ids.is_empty() {
            // SAFETY: both arrays have the length given.
            unsafe {
                sys::rte_eth_xstats_get_by_id(
                    self.id,
                    ids.as_ptr(),
                    oversized.as_mut_ptr(),
                    ids.len() as u32,
                )
            };
        }
        // A memif reports zeros while it has no peer.
        let unsendable = self.unsendable.load(Ordering::Relaxed);
        *last = Stats {
            rx_frames: last.rx_frames.max(now.ipackets),
            rx_octets: last.rx_octets.max(now.ibytes),
            rx_missed: last.rx_missed.max(now.imissed),
            rx_errors: last.rx_errors.max(now.ierrors),
            rx_oversized: last
                .rx_oversized
                .max(oversized.iter().sum::<u64>() + self.oversized.load(Ordering::Relaxed)),
            rx_no_mbuf: last.rx_no_mbuf.max(now.rx_nombuf),
            tx_frames: last.tx_frames.max(now.opackets),
            tx_octets: last.tx_octets.max(now.obytes),
            tx_errors: last.tx_errors.max(now.oerrors + unsendable),
        };
        *last
    }
}

impl Drop for Ethdev {
    fn drop(&mut self) {
        self.connector = None;
        let id = self.id;
        let mut open = lock(&OPEN);
        open.retain(|&other| other != id);
        // SAFETY: every queue holds `self`, so none is left.
        let stop = move || call("stop the device", || unsafe { sys::rte_eth_dev_stop(id) });
        let _ = if self.memif.is_some() { on_interrupt_thread(stop).flatten() } else { stop() };
        // SAFETY: the port is stopped, and is not used again. Removing a vdev frees its name.
        let _ = call("close the device", || unsafe {
            let code = sys::rte_eth_dev_close(id);
            if self.pci { code } else { sys::rte_dev_remove(self.info.device) }
        });
    }
}

/// Drivers count frames that were too long only among their extended counters, by several names.
fn oversize_counters(port: u16) -> Vec<u64> {
    // SAFETY: a null array asks only for the number of counters.
    let count = unsafe { sys::rte_eth_xstats_get_names(port, std::ptr::null_mut(), 0) }.max(0);
    let mut names = vec![sys::rte_eth_xstat_name::default(); count as usize];
    // SAFETY: the array has the length given.
    unsafe { sys::rte_eth_xstats_get_names(port, names.as_mut_ptr(), count as u32) };
    let is_oversize = |name: &sys::rte_eth_xstat_name| {
        name.name.map(|octet| octet as u8).starts_with(b"rx_oversize")
    };
    (0..).zip(&names).filter(|(_, name)| is_oversize(name)).map(|(id, _)| id).collect()
}

/// One direction of one queue.
pub(crate) struct Queue {
    device: Arc<Ethdev>,
    port: u16,
    index: u16,
    /// Only a memif has one.
    gate: Option<Gate>,
    pci: bool,
    longest_received: Option<usize>,
    restores_tags: bool,
    longest: usize,
}

impl Queue {
    #[inline(always)]
    fn burst(&mut self, transmit: bool, burst: impl FnOnce(u16, u16) -> u16) -> usize {
        let (port, index) = (self.port, self.index);
        let Some(gate) = &mut self.gate else {
            return burst(port, index).into();
        };
        // A queue that the peer gave no ring would use the first ring, along with its owner.
        // SAFETY: the port is a memif, and this is called only while its link is up.
        let has_ring = || unsafe { sys::capcache_memif_has_ring(port, index, transmit) };
        let connected = || Link::of_ethdev(port).up && has_ring();
        gate.pass(connected, || burst(port, index)).into()
    }

    /// `limit` is within the spare capacity of `frames`.
    #[inline]
    pub(crate) fn receive(&mut self, frames: &mut Vec<Mbuf>, limit: usize) -> usize {
        let spare = frames.spare_capacity_mut();
        let limit = limit.min(spare.len()).min(0x8000) as u16;
        let spare = spare.as_mut_ptr().cast();
        // SAFETY: only `self` polls this queue, and there is room for `limit` pointers.
        let count = self.burst(false, |port, index| unsafe {
            sys::capcache_rx_burst(port, index, spare, limit)
        });
        // SAFETY: the driver wrote `count` pointers and gave their mbufs up.
        unsafe { frames.set_len(frames.len() + count) };
        if self.restores_tags {
            frames.iter_mut().rev().take(count).for_each(Mbuf::restore_vlan_tag);
        }
        let Some(longest) = self.longest_received else { return count };
        let dropped =
            frames.extract_if(frames.len() - count.., |frame| frame.len() > longest).count();
        if dropped > 0 {
            self.device.oversized.fetch_add(dropped as u64, Ordering::Relaxed);
        }
        count - dropped
    }

    #[inline]
    pub(crate) fn send(&mut self, frames: &mut Vec<Mbuf>) -> usize {
        let offered = frames.len();
        let longest = self.longest;
        // Either of these would corrupt a memif's ring.
        let sendable = |frame: &Mbuf| (1..=longest).contains(&frame.len());
        if self.pci {
            // The drivers do not check, and a NIC may stop a queue for a frame beyond its limits.
            frames.retain_mut(|frame| {
                frame.is_contiguous() && frame.len() <= longest && frame.pad_to(MIN_FRAME)
            });
        } else if self.gate.is_some() && !frames.iter().all(sendable) {
            frames.retain(sendable);
        }
        if frames.len() < offered {
            self.device.unsendable.fetch_add((offered - frames.len()) as u64, Ordering::Relaxed);
        }
        let (first, count) = (frames.as_mut_ptr(), frames.len().min(0x8000) as u16);
        // SAFETY: only `self` sends on this queue, and `first` points at `count` mbufs.
        let sent = self.burst(true, |port, index| unsafe {
            sys::capcache_tx_burst(port, index, first.cast(), count)
        });
        let left = frames.len() - sent;
        // SAFETY: the driver owns the first `sent`, so the rest move over them without a drop.
        unsafe {
            if left > 0 {
                std::ptr::copy(first.add(sent), first, left);
            }
            frames.set_len(left);
        }
        offered - left
    }
}
