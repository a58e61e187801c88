//! `capcache scaling`: the workers' rate with no port in the way, for the benchmark.
//!
//! Each worker makes its own traffic and checks every frame that comes back.

use crate::config::{Config, Dpdk, Machine};
use crate::load::Population;
use crate::load::scaling::{Generator, Progress};
use crate::runtime::{Habits, Startup, Workers};
use anyhow::{Result, ensure};
use std::process::ExitCode;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{sync::Arc, thread::sleep};

const ASSOCIATIONS: u16 = 10_000;
/// How long workers get to reach their rate, and how long they may send nothing before they rest.
const RUN_UP: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(10);

/// Measures how the rate grows with workers
#[derive(clap::Args)]
pub struct Args {
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..=64))]
    workers: u8,
    #[arg(long, default_value_t = 10_000_000, value_parser = clap::value_parser!(u32).range(64..=i64::from(Population::MAX)))]
    subscribers: u32,
    #[arg(long, default_value_t = 3.0)]
    seconds: f64,
    /// Send the busy hour, and not Gb requests
    #[arg(long)]
    busy_hour: bool,
    /// Print a line when ready, and then measure once for each line on standard input
    #[arg(long)]
    rounds_from_stdin: bool,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let (workers, seconds) =
        (usize::from(args.workers), Duration::try_from_secs_f64(args.seconds)?);
    let cores: Vec<_> = Machine::this().cores.into_iter().rev().take(workers).collect();
    ensure!(cores.len() == workers, "this machine has only {} cores", cores.len());
    let config = Config {
        capacity: args.subscribers as usize,
        dpdk: Dpdk { cores, ..Dpdk::default() },
        ..Config::default()
    };
    let progress = Arc::new(Progress::new(workers));
    let opener = |worker| {
        let (progress, subscribers, busy_hour) =
            (progress.clone(), args.subscribers, args.busy_hour);
        move || {
            let generator = if busy_hour {
                Generator::busy_hour(worker, subscribers, ASSOCIATIONS, progress)
            } else {
                Generator::gb(worker, subscribers, progress)
            };
            Ok((generator, Vec::new()))
        }
    };
    let habits = Habits { inline: true, idle_sleep: Duration::ZERO, ring_patience: 1_000_000_000 };
    let openers = (0..workers).map(opener).collect();
    let mut running = Workers::start(&config, Startup::new(workers), habits, None, openers)?;

    wait_for_rest(&progress, &mut running, workers)?;
    if args.rounds_from_stdin {
        println!("{{\"phase\":\"teach\"}}");
        for line in std::io::stdin().lines() {
            line?;
            round(&progress, &mut running, workers, seconds)?;
        }
    } else {
        round(&progress, &mut running, workers, seconds)?;
    }
    running.stop()?;
    Ok(ExitCode::SUCCESS)
}

/// Waits until every frame has come back, and fails if one was wrong.
fn wait_for_rest(progress: &Progress, running: &mut Workers, workers: usize) -> Result<()> {
    let mut last = (progress.frames.load(Relaxed), Instant::now());
    while progress.at_rest.load(Relaxed) < workers {
        sleep(Duration::from_millis(20));
        running.check()?;
        let frames = progress.frames.load(Relaxed);
        if frames != last.0 {
            last = (frames, Instant::now());
        }
        ensure!(last.1.elapsed() < PATIENCE, "frames were lost");
    }
    let wrong = progress.wrong.load(Relaxed);
    ensure!(wrong == 0, "{wrong} frames came back wrong");
    Ok(())
}

fn round(
    progress: &Progress,
    running: &mut Workers,
    workers: usize,
    length: Duration,
) -> Result<()> {
    let read = || {
        [&progress.frames, &progress.answered, &progress.missed].map(|count| count.load(Relaxed))
    };
    progress.asking.store(true, Relaxed);
    sleep(RUN_UP);
    let (started, before) = (Instant::now(), read());
    sleep(length);
    let (after, seconds) = (read(), started.elapsed().as_secs_f64());
    progress.asking.store(false, Relaxed);
    wait_for_rest(progress, running, workers)?;

    let [frames, answered, missed] = [0, 1, 2].map(|index| after[index] - before[index]);
    let report = serde_json::json!({
        "phase": "ask",
        "workers": workers,
        "answered": answered,
        "missed": missed,
        "seconds": seconds,
        "answers_per_second": answered as f64 / seconds,
        "frames_per_second": frames as f64 / seconds,
    });
    println!("{report}");
    Ok(())
}
