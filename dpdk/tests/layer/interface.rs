use crate::{EAL, frame, octets, open, receive, send, small, wait_until};
use capcache_dpdk::PortConfig;
use std::{net::UdpSocket, process::Command};

fn ip(arguments: &str) {
    assert!(Command::new("ip").args(arguments.split(' ')).status().unwrap().success());
}

/// Moves this thread to a network of its own, with a veth from `near` to `far`.
fn veth() -> bool {
    std::sync::LazyLock::force(&EAL);
    // SAFETY: changes only the calling thread's namespace.
    if unsafe { libc::unshare(libc::CLONE_NEWNET) } != 0 {
        assert!(std::env::var_os("CI").is_none(), "network namespaces need root");
        eprintln!("skipped: network namespaces need root");
        return false;
    }
    let _ = std::fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1");
    ip("link add near mtu 9000 type veth peer far mtu 9000");
    ip("link set near up");
    ip("link set far up");
    true
}

fn sum(octets: &[u8]) -> u32 {
    let words = octets
        .chunks(2)
        .map(|pair| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0)));
    words.sum::<u32>() % 0xffff
}

/// An IPv4 frame of UDP between two hosts of 192.0.2.0/24, with this fragment field.
fn ipv4(from: u8, to: u8, fragment: u16) -> Vec<u8> {
    let mut frame = frame(98);
    let [high, low] = fragment.to_be_bytes();
    let header =
        [8, 0, 0x45, 0, 0, 84, 0, 1, high, low, 64, 17, 0, 0, 192, 0, 2, from, 192, 0, 2, to];
    frame[12..34].copy_from_slice(&header);
    let checksum = 0xffff - sum(&frame[14..34]) as u16;
    frame[24..26].copy_from_slice(&checksum.to_be_bytes());
    frame
}

#[test]
fn frames_cross_a_veth_unchanged() {
    if !veth() {
        return;
    }
    let (near, mut near_queues) = open("near", &PortConfig { segment_size: Some(512), ..small(1) });
    let (far, mut far_queues) = open("far", &small(1));
    wait_until(|| near.link().up && far.link().up);
    let tagged = |tags: &[u8]| [&frame(64)[..12], tags, &frame(64)[12..]].concat();
    let frames = [
        frame(14),
        frame(9014),
        tagged(&[0x81, 0, 0, 0]),
        tagged(&[0x81, 0, 0xb0, 5]),
        tagged(&[0x88, 0xa8, 0, 7, 0x81, 0, 0, 9]),
        ipv4(1, 2, 0x2000),
        ipv4(1, 2, 8),
    ];
    send(&mut near_queues[0].1, near.pool(), &[frame(9100)]);
    send(&mut near_queues[0].1, near.pool(), &frames);
    assert_eq!(receive(&mut far_queues[0].0, 7), frames);
    // The first that `near` receives is this one, and none of its own.
    send(&mut far_queues[0].1, far.pool(), &[frame(77)]);
    assert_eq!(receive(&mut near_queues[0].0, 1), [frame(77)]);
    assert_eq!((near.stats().tx_frames, near.stats().tx_errors, far.stats().rx_frames), (7, 1, 7));
    assert_eq!((near.pool().in_use(), far.pool().in_use()), (0, 0));
}

#[test]
fn both_directions_and_fragments_of_a_flow_share_a_queue() {
    if !veth() {
        return;
    }
    let (near, mut near_queues) = open("near", &small(1));
    let (far, mut far_queues) = open("far", &small(4));
    wait_until(|| near.link().up && far.link().up);
    let mut used = [false; 4];
    for host in 2..40 {
        let flow = [ipv4(1, host, 0), ipv4(host, 1, 0), ipv4(1, host, 0x2000), ipv4(1, host, 8)];
        send(&mut near_queues[0].1, near.pool(), &flow);
        let mut bursts = [(); 4].map(|()| Vec::with_capacity(8));
        wait_until(|| {
            for (queue, burst) in far_queues.iter_mut().zip(&mut bursts) {
                queue.0.receive(burst);
            }
            bursts.iter().map(Vec::len).sum::<usize>() >= 4
        });
        let queue = bursts.iter().position(|burst| !burst.is_empty()).unwrap();
        assert_eq!(bursts[queue].iter().map(octets).collect::<Vec<_>>(), flow);
        used[queue] = true;
    }
    assert_eq!((used, far.stats().rx_frames), ([true; 4], 38 * 4));
}

#[test]
fn a_checksum_that_linux_left_unfinished_is_finished() {
    if !veth() {
        return;
    }
    ip("address add 192.0.2.1/24 dev near");
    ip("neighbour add 192.0.2.2 lladdr 02:00:00:00:00:02 dev near");
    let (far, mut queues) = open("far", &small(1));
    let (_tap, mut tap_queues) = open("near", &PortConfig { outgoing: true, ..small(1) });
    wait_until(|| far.link().up);
    UdpSocket::bind("192.0.2.1:0").unwrap().send_to(b"odd", "192.0.2.2:23000").unwrap();
    let frames = receive(&mut queues[0].0, 1);
    assert_eq!(sum(&[&[0, 17, 0, 11], &frames[0][26..]].concat()), 0);
    assert_eq!(receive(&mut tap_queues[0].0, 1), frames);
}

#[test]
fn a_link_goes_down_and_returns() {
    if !veth() {
        return;
    }
    let (near, mut near_queues) = open("near", &small(1));
    let (far, mut far_queues) = open("far", &small(1));
    near.set_link(false).unwrap();
    wait_until(|| !far.link().up);
    let mut burst = Vec::from_iter(near.pool().alloc_from(&frame(60)));
    assert_eq!((near_queues[0].1.send(&mut burst), burst.len()), (0, 1));
    near.set_link(true).unwrap();
    wait_until(|| near.link().up && far.link().up);
    assert_eq!(near_queues[0].1.send(&mut burst), 1);
    assert_eq!(receive(&mut far_queues[0].0, 1), [frame(60)]);
    send(&mut far_queues[0].1, far.pool(), &[frame(61)]);
    assert_eq!(receive(&mut near_queues[0].0, 1), [frame(61)]);
}
