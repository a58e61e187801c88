use crate::{frame, open, receive, send, small, try_open, wait_until};
use capcache_dpdk::{Mbuf, MemifClient, PortConfig};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use tempfile::{TempDir, tempdir};

fn spec(folder: &TempDir, name: &str, role: &str) -> String {
    // Within one process the driver shares a socket by its path, so each role spells it its own way.
    std::fs::create_dir_all(folder.path().join(role)).unwrap();
    let socket = folder.path().join(role).join("../memif.sock");
    format!(
        "net_memif_{name}_{role},role={role},rsize=6,socket={},socket-abstract=no",
        socket.display()
    )
}

#[test]
fn jumbo_and_chained_frames_cross_on_each_queue() {
    let folder = tempdir().unwrap();
    let jumbo = PortConfig { mtu: 9000, ..small(2) };
    let chained = PortConfig { segment_size: Some(1024), ..jumbo.clone() };
    let (client, mut near) = open(&spec(&folder, "jumbo", "client"), &jumbo);
    let (server, mut far) = open(&spec(&folder, "jumbo", "server"), &chained);
    for (rx, _) in &mut near {
        // A client gives the server its buffers when it first polls.
        wait_until(|| client.link().up);
        assert_eq!(rx.receive(&mut Vec::with_capacity(8)), 0);
    }
    // Often enough to go round the ring, and so reuse a jumbo frame's slot for a small one.
    let frames = [60, 9018, 61, 2048, 2049].map(frame);
    for round in 0..60 {
        let (near, far) = (&mut near[round % 2], &mut far[round % 2]);
        send(&mut near.1, client.pool(), &frames);
        assert_eq!(receive(&mut far.0, 5), frames);
        send(&mut far.1, server.pool(), &frames);
        assert_eq!(receive(&mut near.0, 5), frames);
    }
    send(&mut far[0].1, server.pool(), &[frame(20_000), Vec::new(), frame(60)]);
    assert_eq!(receive(&mut near[0].0, 1), [frame(60)]);
    assert_eq!((server.stats().tx_frames, server.stats().tx_errors), (301, 2));
    assert_eq!((server.pool().in_use(), client.pool().in_use()), (0, 0));
}

#[test]
fn a_queue_that_the_client_lacks_stays_out_of_the_rings() {
    let folder = tempdir().unwrap();
    let (server, mut far) = open(&spec(&folder, "few", "server"), &small(2));
    let (client, mut near) = open(&spec(&folder, "few", "client"), &small(1));
    send(&mut near[0].1, client.pool(), &[frame(60)]);
    let mut burst = Vec::with_capacity(8);
    assert_eq!(far[1].0.receive(&mut burst), 0);
    burst.extend(server.pool().alloc_from(&frame(61)));
    assert_eq!(far[1].1.send(&mut burst), 0);
    assert_eq!(receive(&mut far[0].0, 1), [frame(60)]);
}

#[test]
fn clients_come_and_go_under_a_busy_server() {
    let folder = tempdir().unwrap();
    let (server, mut far) = open(&spec(&folder, "busy", "server"), &small(1));
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let (mut burst, (rx, tx)) = (Vec::with_capacity(32), &mut far[0]);
            while !done.load(Relaxed) {
                rx.receive(&mut burst);
                tx.send(&mut burst);
            }
            Mbuf::free_all(&mut burst);
        });
        let visits = scope.spawn(|| {
            for visit in 1..=15 {
                let (client, mut near) = open(&spec(&folder, "busy", "client"), &small(1));
                wait_until(|| client.link().up);
                near[0].0.receive(&mut Vec::with_capacity(8));
                send(&mut near[0].1, client.pool(), &[frame(99)]);
                assert_eq!(receive(&mut near[0].0, 1), [frame(99)]);
                assert_eq!(server.stats().rx_frames, visit);
                drop((client, near));
                wait_until(|| !server.link().up);
                assert_eq!(server.stats().rx_frames, visit);
            }
        });
        let result = visits.join();
        done.store(true, Relaxed);
        result.unwrap();
    });
    assert_eq!(server.pool().in_use(), 0);
}

#[test]
fn a_client_finds_its_server_again() {
    let folder = tempdir().unwrap();
    let (client, mut near) = open(&spec(&folder, "again", "client"), &small(1));
    for len in [60, 61] {
        let (_server, mut far) = open(&spec(&folder, "again", "server"), &small(1));
        send(&mut near[0].1, client.pool(), &[frame(len)]);
        assert_eq!(receive(&mut far[0].0, 1), [frame(len)]);
        drop((_server, far));
        wait_until(|| !client.link().up);
    }
    assert!(!folder.path().join("memif.sock").exists());
}

#[test]
fn only_a_dead_socket_is_replaced() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("memif.sock");
    let live = std::os::unix::net::UnixListener::bind(&path).unwrap();
    let error = try_open(&spec(&folder, "live", "server"), &small(1)).err().unwrap();
    assert!(error.to_string().contains("Address already in use"), "{error}");
    drop(live);
    // A child that another test is starting holds the socket until it execs.
    wait_until(|| std::os::unix::net::UnixStream::connect(&path).is_err());
    drop(open(&spec(&folder, "dead", "server"), &small(1)));
    std::fs::write(&path, "not a socket").unwrap();
    assert!(try_open(&spec(&folder, "file", "server"), &small(1)).is_err());
    assert!(path.exists());
}

#[test]
fn the_direct_client_fills_its_ring_and_joins_long_frames() {
    let folder = tempdir().unwrap();
    let (server, mut far) = open(&(spec(&folder, "direct", "server") + ",bsize=1000"), &small(2));
    let text = spec(&folder, "direct", "client") + ",bsize=1000";
    let connect = |queues, seconds| {
        MemifClient::connect(&text.parse().unwrap(), queues, Duration::from_secs(seconds))
    };
    assert!(connect(3, 2).err().unwrap().to_string().contains("the server has fewer queues"));
    let mut client = connect(2, 60).unwrap();
    for _ in 0..3 {
        let frames: Vec<_> = (60..124).map(frame).collect();
        assert!(frames.iter().all(|frame| client.push(1, frame)));
        assert!(!client.push(1, &frame(60)) && !client.push(0, &frame(1001)));
        client.flush();
        assert_eq!(receive(&mut far[1].0, 64), frames);
        let (frames, mut back) = ([2040, 60, 1000].map(frame), Vec::new());
        for _ in 0..20 {
            send(&mut far[0].1, server.pool(), &frames);
            assert_eq!(client.receive(|frame| back.push(frame.to_vec())), 3);
            assert_eq!(std::mem::take(&mut back), frames);
        }
    }
}

#[test]
fn a_client_that_leaves_in_the_middle_of_a_burst_harms_nothing() {
    let folder = tempdir().unwrap();
    let (server, mut far) = open(&spec(&folder, "sudden", "server"), &small(1));
    let client = (spec(&folder, "sudden", "client") + ",rsize=13").parse().unwrap();
    let (long, mut burst) = (frame(2048), Vec::with_capacity(1024));
    for _ in 0..10 {
        let mut client = MemifClient::connect(&client, 1, Duration::from_secs(60)).unwrap();
        while client.push(0, &long) {}
        client.flush();
        assert_eq!(far[0].0.receive_at_most(&mut burst, 8), 8);
        drop(client);
        // The driver unmaps the rings while this is copying from them.
        while far[0].0.receive(&mut burst) > 0 {
            Mbuf::free_all(&mut burst);
        }
        Mbuf::free_all(&mut burst);
        wait_until(|| !server.link().up);
    }
    assert_eq!(server.pool().in_use(), 0);
}
