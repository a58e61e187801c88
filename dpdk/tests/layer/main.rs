//! The layer against real drivers. Each test ends with its pools full again.

mod interface;
mod mbuf;
mod memif;

use capcache_dpdk::{Eal, Mbuf, Pool, Port, PortConfig, PortSpec, RxQueue, TxQueue};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

static EAL: LazyLock<Eal> = LazyLock::new(|| {
    let room = PortConfig { spare_mbufs: 100_000, ..PortConfig::default() };
    let before = affinity();
    let eal = Eal::init(&["net_null".parse().unwrap()], &room, &["--no-huge".into()]).unwrap();
    assert_eq!(affinity(), before);
    eal
});

fn affinity() -> String {
    let status = std::fs::read_to_string("/proc/thread-self/status").unwrap();
    status.lines().find(|line| line.starts_with("Cpus_allowed_list")).unwrap().to_owned()
}

fn small(queues: u16) -> PortConfig {
    PortConfig { queues, descriptors: 256, spare_mbufs: 256, ..PortConfig::default() }
}

fn try_open(spec: &str, config: &PortConfig) -> capcache_dpdk::Result<Port> {
    Port::open(*EAL, &spec.parse()?, config)
}

fn open(spec: &str, config: &PortConfig) -> (Port, Vec<(RxQueue, TxQueue)>) {
    let port = try_open(spec, config).unwrap();
    let queues = port.take_queues();
    (port, queues)
}

#[track_caller]
fn wait_until(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(60), "the condition never held");
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// A frame of an experimental EtherType whose octets depend on its length.
fn frame(len: usize) -> Vec<u8> {
    let mut frame: Vec<u8> = (0..len).map(|at| (at * 7 + len) as u8).collect();
    frame[..14].copy_from_slice(&[2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2, 0x88, 0xb5]);
    frame
}

fn octets(mbuf: &Mbuf) -> Vec<u8> {
    let mut octets = Vec::new();
    mbuf.copy_to(&mut octets);
    octets
}

#[track_caller]
fn send(queue: &mut TxQueue, pool: Pool, frames: &[Vec<u8>]) {
    let mut burst: Vec<_> = frames.iter().map(|frame| pool.alloc_from(frame).unwrap()).collect();
    wait_until(|| {
        queue.send(&mut burst);
        burst.is_empty()
    });
}

#[track_caller]
fn receive(queue: &mut RxQueue, count: usize) -> Vec<Vec<u8>> {
    let mut burst = Vec::with_capacity(count + 8);
    wait_until(|| {
        queue.receive(&mut burst);
        burst.len() >= count
    });
    burst.iter().map(octets).collect()
}

#[test]
fn ports_are_named_in_three_ways() {
    let parse = |text: &str| text.parse::<PortSpec>().map_err(|error| error.to_string());
    assert_eq!(parse("3B:02.0"), Ok(PortSpec::Pci("0000:3b:02.0".into())));
    assert_eq!(parse("0000:3b:02.0,a=1"), Ok(PortSpec::Pci("0000:3b:02.0,a=1".into())));
    assert_eq!(parse("net_ran"), Ok(PortSpec::Interface("net_ran".into())));
    assert_eq!(parse("net_null0"), Ok(PortSpec::Vdev("net_null0".into())));
    assert!(parse("0000:3b:02").unwrap_err().contains("not a PCI address"));
    assert!(parse("net_memif0,sokcet=a").unwrap_err().contains("\"sokcet\""));
    assert!(parse("net_memif0,role=boss").unwrap_err().contains("server or client"));
}

#[test]
fn a_port_that_cannot_open_says_why() {
    let error = |spec, queues| try_open(spec, &small(queues)).err().unwrap().to_string();
    assert!(
        error("absent0", 1).contains("port absent0: cannot find the interface: No such device")
    );
    assert!(error("0000:ff:1f.7", 1).contains("vfio-pci"));
    assert!(error("net_nonesuch0,a=1", 1).contains("cannot create the device"));
    assert!(error("net_ring_few", 100).contains("it has 16 queues, and 100 are needed"));
}

#[test]
fn dpdk_leaves_no_folder_and_starts_once() {
    LazyLock::force(&EAL);
    let folder = format!("/var/run/dpdk/capcache-{}", std::process::id());
    assert!(!std::path::Path::new(&folder).exists());
    assert!(Eal::init(&[], &small(1), &[]).is_err());
}

#[test]
fn a_full_queue_leaves_the_rest_in_order() {
    let config = PortConfig { spare_mbufs: 2048, ..small(1) };
    let (port, mut queues) = open("net_ring_full", &config);
    let (rx, tx) = &mut queues[0];
    let frames: Vec<_> = (60..1160).map(frame).collect();
    let mut burst: Vec<_> = frames.iter().map(|f| port.pool().alloc_from(f).unwrap()).collect();
    let taken = tx.send(&mut burst);
    assert_eq!((taken, burst.len()), (1023, 77));
    assert_eq!(burst.iter().map(octets).collect::<Vec<_>>(), frames[taken..]);
    assert_eq!(receive(rx, taken), frames[..taken]);
    assert_eq!(port.pool().in_use(), 77);
    Mbuf::free_all(&mut burst);
    assert_eq!((port.pool().in_use(), port.stats().tx_frames), (0, 1023));
}

#[test]
fn a_burst_stays_within_the_spare_capacity() {
    let (port, mut queues) = open("net_null_bounded", &small(1));
    let mut burst = Vec::with_capacity(32);
    assert_eq!(queues[0].0.receive_at_most(&mut burst, 8), 8);
    assert_eq!(queues[0].0.receive(&mut burst), 24);
    assert_eq!((queues[0].0.receive(&mut burst), burst.capacity()), (0, 32));
    assert_eq!(queues[0].1.send(&mut burst), 32);
    assert_eq!(port.pool().in_use(), 0);
}
