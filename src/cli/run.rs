//! `capcache run`

use super::check::{self, Args};
use crate::config::{Config, Level, Machine};
use crate::control::{self, Board, Service};
use crate::engine::{Counter, Counters, Gauge, Outcome};
use crate::router::RouterStatus;
use crate::runtime::{BypassWatch, Handle, Nic, Startup, Workers};
use crate::types::System;
use anyhow::Result;
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use std::io::Write;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(100);

pub fn run(args: &Args) -> Result<ExitCode> {
    let (stop, reload) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicBool::new(false)));
    for (signal, flag) in [(SIGTERM, &stop), (SIGINT, &stop), (SIGHUP, &reload)] {
        signal_hook::flag::register(signal, flag.clone())?;
    }
    let mut config = check::load(&args.config)?;
    start_log(config.log.level);
    keep_off_the_workers_cores(&config);
    let (board, mut startup) = (Board::default(), Startup::new(config.dpdk.cores.len()));
    let mut services = control::prepare(&config, &board, &mut startup)?;
    let started =
        Nic::open(&config).and_then(|nic| Ok((nic.start_workers(&config, startup)?, nic)));
    let (mut workers, mut nic) = started.inspect_err(|_| stop_services(&mut services))?;
    watch(&mut workers, &mut nic, &board);
    let outcome = services.iter_mut().try_for_each(|service| service.start(workers.handle()));
    if outcome.is_ok() {
        log::info!("running on cores {:?}, for {} subscribers", config.dpdk.cores, config.capacity);
        notify(NotifyState::Ready);
    }
    let mut bypass = BypassWatch::new(Duration::from_secs(config.journal.max_gap_s));
    while outcome.is_ok() && !stop.load(Relaxed) {
        std::thread::sleep(TICK);
        let router = watch(&mut workers, &mut nic, &board);
        // In a group, the way round this appliance leads through another.
        if config.group.is_none()
            && router.is_some_and(|router| bypass.has_missed_too_much(&router, Instant::now()))
        {
            distrust(workers.handle(), &mut services);
        }
        notify(NotifyState::Watchdog);
        if reload.swap(false, Relaxed) {
            reload_policy(args, &mut config, workers.handle(), &board);
        }
    }

    notify(NotifyState::Stopping);
    services.iter_mut().rev().for_each(|service| service.wind_down());
    let counters = workers.stop();
    let pools = nic.pools();
    drop(nic);
    stop_services(&mut services);
    outcome?;
    let summary = summary(&counters?, pools.iter().map(|pool| pool.in_use()).sum());
    writeln!(std::io::stdout(), "{summary}")?;
    Ok(ExitCode::SUCCESS)
}

/// Ends the process if a worker or a port is dead, and otherwise passes their state on.
fn watch(workers: &mut Workers, nic: &mut Nic, board: &Board) -> Option<RouterStatus> {
    let hardware = workers.check().and_then(|()| nic.check()).unwrap_or_else(|error| {
        // Nothing may wait for either. The journal's ring outlives the process.
        log::error!("{error}; ending, so as to be restarted");
        std::process::exit(1)
    });
    let router = hardware.router.clone();
    workers.set_hardware(hardware);
    workers.set_shedding(nic.is_overloaded());
    nic.alarms().for_each(|(name, cause)| board.set_alarm(name, cause));
    router
}

fn distrust(handle: &Handle, services: &mut [Box<dyn Service>]) {
    log::warn!("traffic has gone round for more than journal.max_gap_s; the cache is unconfirmed");
    handle.trust().distrust_before(handle.clock().now());
    services.iter_mut().for_each(|service| service.note_missed_traffic());
}

fn stop_services(services: &mut [Box<dyn Service>]) {
    services.iter_mut().rev().for_each(|service| service.stop());
}

fn notify(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        log::debug!("systemd cannot be told: {error}");
    }
}

fn start_log(level: Level) {
    let line = |out: &mut env_logger::fmt::Formatter, record: &log::Record<'_>| {
        writeln!(out, "capcache: {}: {}", record.level().as_str().to_lowercase(), record.args())
    };
    env_logger::Builder::new().filter_level(log::LevelFilter::Debug).format(line).init();
    set_log_level(level);
}

fn set_log_level(level: Level) {
    use log::LevelFilter::{Debug, Error, Info, Warn};
    log::set_max_level([Error, Warn, Info, Debug][level as usize]);
}

/// Every thread but the workers inherits this, where there is another core.
fn keep_off_the_workers_cores(config: &Config) {
    let allowed = core_affinity::get_core_ids().unwrap_or_default().into_iter().map(|core| core.id);
    let others = |cores: Vec<usize>| {
        Some(cores.into_iter().filter(|core| !config.dpdk.cores.contains(core)).collect::<Vec<_>>())
            .filter(|others| !others.is_empty())
    };
    let others = others(allowed.collect()).or_else(|| others(Machine::this().cores));
    if others.is_none_or(|others| crate::memory::confine_thread(&others).is_err())
        && config.dpdk.idle_sleep_us == 0
    {
        log::warn!("every core has a worker, so the control plane shares their time");
    }
}

/// A file with an error changes nothing.
fn reload_policy(args: &Args, config: &mut Config, handle: &Handle, board: &Board) {
    let loaded = check::load(&args.config)
        .and_then(|new| Ok(handle.set_policy(&new.policy()).map(|()| new)?));
    board.set_alarm(
        "configuration",
        loaded.as_ref().err().map(|error| format!("{error:#}; the running configuration stays")),
    );
    let Ok(new) = loaded else { return };
    (config.gb, config.enrich, config.learn, config.tap) =
        (new.gb.clone(), new.enrich.clone(), new.learn.clone(), new.tap.clone());
    config.log.level = new.log.level;
    set_log_level(new.log.level);
    if *config != new {
        log::warn!("changes outside [gb], [enrich], [learn], [tap] and log.level need a restart");
    }
    log::info!("reloaded {}", args.config.display());
}

fn summary(counters: &Counters, mbufs_in_use: usize) -> serde_json::Value {
    let mut fields = serde_json::Map::new();
    fields.extend(
        Counter::ALL.iter().map(|&counter| (counter.name().into(), counters[counter].into())),
    );
    for system in System::ALL {
        let outcomes = Outcome::ALL.iter().filter(|&&outcome| outcome != Outcome::Forwarded);
        fields.extend(outcomes.map(|&outcome| {
            (
                format!("{}_{}", system.interface(), outcome.name()),
                counters.total(system, outcome).into(),
            )
        }));
    }
    fields.insert(Gauge::Subscribers.name().into(), counters[Gauge::Subscribers].into());
    fields.insert("mbufs_in_use".into(), mbufs_in_use.into());
    fields.into()
}
