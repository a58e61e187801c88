//! `capcache check`

use crate::config::{Config, Machine};
use anyhow::Result;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Args {
    /// The configuration file
    #[arg(short, long, value_name = "FILE")]
    pub config: PathBuf,
}

/// A configuration that can run on this machine, as far as can be told without opening a port.
pub fn load(path: &Path) -> Result<Config> {
    let config = Config::load_for(path, &Machine::this())?;
    #[cfg(feature = "dpdk")]
    check_ports(&config)?;
    Ok(config)
}

/// A port that is absent passes, since it may be made later.
#[cfg(feature = "dpdk")]
fn check_ports(config: &Config) -> Result<()> {
    let host = crate::host::Host::this();
    for spec in crate::runtime::specs(config)?.iter().flatten() {
        let limit = |device| crate::host::limits(&host, spec.name(), &device, config);
        if let Some(obstacle) = host.device(spec.name()).and_then(limit) {
            return Err(obstacle.into());
        }
    }
    Ok(())
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let config = load(&args.config)?;
    let (workers, mib) = (config.dpdk.cores.len(), config.table_memory().div_ceil(1 << 20));
    let plural = if workers == 1 { "" } else { "s" };
    writeln!(
        std::io::stdout(),
        "{} is valid: {workers} worker{plural}, {} subscribers in {mib} MiB of tables",
        args.config.display(),
        config.capacity
    )?;
    Ok(ExitCode::SUCCESS)
}
