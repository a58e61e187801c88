//! The bare responder: the least that answering a Gb request can cost on the same driver.
//!
//! It takes the TLLI from a fixed offset, reads one prefetched cache line, and writes the ACK. It
//! checks nothing, and knows the generator: a TLLI gives its place in the table with no search, and
//! the entry even has the ACK's checksum.

use super::gb::{ACK_MSIN, BSSS, Gb, TAG, TLLI};
use super::ip::{UDP_CHECKSUM, array_at, put, u32_at};
use super::{Population, Script};
use crate::config::Config;
use crate::memory::{Arena, Line, Placement, confine_thread};
use crate::runtime::{BURST, port_config};
use anyhow::{Context, Result, ensure};
use capcache_dpdk::{Eal, Mbuf, Port, PortSpec};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

const CAPABILITY_SIZE: usize = 32;
const ACK: usize = 103;
const STAMP: usize = ACK - 4;

/// As much as a TLLI, an IMSI and the number of a capability would take.
#[derive(Clone, Copy)]
#[repr(align(16))]
struct Entry {
    stamp: [u8; 4],
    msin: [u8; 5],
    checksum: [u8; 2],
    bss: u8,
}

type Table = allocator_api2::vec::Vec<Entry, crate::memory::Plot>;

/// The entries, and an ACK for each BSS.
fn prepare(subscribers: usize) -> Result<(Table, Box<[[u8; ACK]; BSSS]>)> {
    let gb = Gb::new(Population::new(subscribers as u32, CAPABILITY_SIZE), Script::Teach, 0);
    let placement = Placement { huge: true, numa_node: None };
    let (_, mut plots) = Arena::with_plots(1, subscribers * size_of::<Entry>(), placement)?;
    let mut table = Table::with_capacity_in(subscribers, plots.remove(0));
    let (mut acks, mut ack) = (Box::new([[0; ACK]; BSSS]), Vec::new());
    for subscriber in 0..subscribers {
        gb.write_ack(subscriber as u32, &mut ack);
        acks[subscriber % BSSS].copy_from_slice(&ack);
        table.push(Entry {
            stamp: array_at(&ack, STAMP),
            msin: array_at(&ack, ACK_MSIN),
            checksum: array_at(&ack, UDP_CHECKSUM),
            bss: (subscriber % BSSS) as u8,
        });
    }
    Ok((table, acks))
}

#[inline(always)]
fn answer(frame: &mut Mbuf, entry: &Entry, acks: &[[u8; ACK]; BSSS]) {
    let Some(room) = frame.room_mut().first_chunk_mut::<ACK>() else { return };
    let (tlli, tag): ([u8; 4], _) = (array_at(room, TLLI), room[TAG]);
    *room = acks[usize::from(entry.bss) % BSSS];
    put(room, UDP_CHECKSUM, entry.checksum);
    put(room, TLLI, tlli);
    room[TAG] = tag;
    put(room, ACK_MSIN, entry.msin);
    put(room, STAMP, entry.stamp);
    let _ = frame.set_len(ACK);
}

/// Answers for the generator's first `capacity` subscribers, on the first core, until SIGTERM.
pub fn run(config: &Config) -> Result<()> {
    ensure!(config.capacity <= Population::MAX as usize, "the generator has fewer subscribers");
    let (table, acks) = prepare(config.capacity)?;
    // Returning closes the ports and their sockets.
    let ended = Arc::new(AtomicBool::new(false));
    signal_hook::flag::register(signal_hook::consts::SIGTERM, ended.clone())?;
    let spec = |port: &Option<String>| -> Result<PortSpec> {
        Ok(port.as_deref().context("it needs both ports")?.parse()?)
    };
    let (specs, settings) =
        ([spec(&config.dpdk.ran)?, spec(&config.dpdk.core)?], port_config(config));
    let eal = Eal::init(&specs, &settings, &config.dpdk.eal_args)?;
    let ports = [Port::open(eal, &specs[0], &settings)?, Port::open(eal, &specs[1], &settings)?];
    confine_thread(&config.dpdk.cores[..1])?;
    let _lcore = eal.register_thread()?;
    let [(mut rx, mut tx), (mut core_rx, _)] =
        ports.each_ref().map(|port| port.take_queues().remove(0));
    let idle_sleep = Duration::from_micros(config.dpdk.idle_sleep_us);

    // One burst's cache misses overlap with answering and sending the last, and with receiving the next.
    let [mut new, mut old, mut other] = [(); 3].map(|()| Vec::with_capacity(BURST));
    let [mut new_entries, mut old_entries] = [[&table[0]; BURST]; 2];
    let (mut new_entries, mut old_entries) = (&mut new_entries, &mut old_entries);
    while !ended.load(Relaxed) {
        rx.receive_at_most(&mut new, BURST);
        // Like the appliance, it polls both ports.
        if core_rx.receive(&mut other) > 0 {
            Mbuf::free_all(&mut other);
        }
        if !idle_sleep.is_zero() && new.is_empty() && old.is_empty() {
            std::thread::sleep(idle_sleep);
        }
        for (frame, entry) in new.iter().zip(new_entries.iter_mut()) {
            let place = Population::number(u32_at(frame.data(), TLLI)) as usize;
            *entry = &table[place.min(table.len() - 1)];
        }
        // A processor follows only a dozen misses at once, so they are asked for between the answers.
        let mut wanted = new_entries[..new.len()].iter();
        for (frame, entry) in old.iter_mut().zip(old_entries.iter()) {
            if let Some(&next) = wanted.next() {
                Line::of(next).hint();
            }
            answer(frame, entry, &acks);
        }
        wanted.for_each(|&next| Line::of(next).hint());
        while !old.is_empty() && !ended.load(Relaxed) {
            tx.send(&mut old);
        }
        std::mem::swap(&mut new, &mut old);
        std::mem::swap(&mut new_entries, &mut old_entries);
    }
    Ok(())
}
