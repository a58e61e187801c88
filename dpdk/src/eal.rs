//! The environment abstraction layer: memory, devices and threads.

use crate::config::PortConfig;
use crate::error::{Error, Result, c_string};
use crate::logs::{self, call, errno_if};
use crate::spec::PortSpec;
use capcache_dpdk_sys as sys;
use std::ffi::{CStr, c_void};
use std::marker::PhantomData;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, sync::mpsc};

/// Memory for DPDK's own structures, beside the pools.
const BASE_MEMORY: usize = 32 << 20;

/// Proof that DPDK is initialised. It stays so until the process ends.
#[derive(Clone, Copy, Debug)]
pub struct Eal {
    hugepages: bool,
    pci: bool,
}

/// A thread's registration with DPDK, which gives it a cache in each pool.
pub struct Lcore(PhantomData<*const ()>);

impl Eal {
    /// Initialises DPDK with memory for `ports`, each of which will be opened with `config`.
    ///
    /// Hugepages are used if enough are free. No PCI device but those in `ports` is touched, and
    /// nothing is shared with other processes. DPDK's own threads take the caller's affinity.
    /// `extra` goes on the end of the EAL's command line.
    pub fn init(ports: &[PortSpec], config: &PortConfig, extra: &[String]) -> Result<Self> {
        static STARTED: AtomicBool = AtomicBool::new(false);
        if STARTED.swap(true, Ordering::Relaxed) {
            return Err(Error("DPDK can be initialised only once in a process".into()));
        }
        let memory = Self::memory_for(ports, config);
        let eal = Self {
            hugepages: free_hugepage_memory() >= memory && !extra.iter().any(|a| a == "--no-huge"),
            pci: ports.iter().any(|port| matches!(port, PortSpec::Pci(_))),
        };
        let arguments = eal.arguments(ports, memory);
        // The EAL may keep pointers into its arguments, so they are never freed.
        let argv = (arguments.iter().chain(extra))
            .map(|argument| Ok(c_string(argument)?.into_raw()))
            .chain([Ok(std::ptr::null_mut())])
            .collect::<Result<Vec<_>>>()?
            .leak();
        logs::install();
        // The EAL pins the thread that initialises it, to cores that `extra` may have changed.
        let start = || {
            // SAFETY: `argv` holds terminated strings and a final null, and this runs once.
            let code = unsafe { sys::rte_eal_init(argv.len() as i32 - 1, argv.as_mut_ptr()) };
            errno_if(code < 0)
        };
        let affinity = Affinity::current();
        let result = call("initialise DPDK", start);
        affinity.restore();
        // SAFETY: the EAL returns a terminated static string, which is empty until it is set.
        let folder = unsafe { CStr::from_ptr(sys::rte_eal_get_runtime_dir()) };
        // The EAL makes this folder even when it has nothing to put there.
        let _ = fs::remove_dir(&*folder.to_string_lossy());
        result.map(|()| eal)
    }

    /// The octets that [`Eal::init`] needs for these ports. It touches no device.
    pub fn memory_for(ports: &[PortSpec], config: &PortConfig) -> usize {
        let pools = ports.iter().map(|port| config.for_port(port).memory());
        BASE_MEMORY + pools.sum::<usize>()
    }

    fn arguments(self, ports: &[PortSpec], memory: usize) -> Vec<String> {
        let mut arguments = vec![
            "capcache".to_owned(),
            format!("--lcores=0@({})", Affinity::current().list()),
            format!("--file-prefix=capcache-{}", std::process::id()),
            "--no-telemetry".to_owned(),
            "--log-level=*:warning".to_owned(),
        ];
        if self.hugepages {
            arguments.push("--in-memory".to_owned());
        } else {
            arguments.extend(["--no-huge", "--no-shconf", "--iova-mode=va"].map(String::from));
            arguments.push(format!("-m{}", memory.div_ceil(1 << 20)));
        }
        if !self.pci {
            arguments.push("--no-pci".to_owned());
        }
        for port in ports {
            if let PortSpec::Pci(device) = port {
                arguments.push(format!("--allow={device}"));
            }
        }
        arguments
    }

    /// Whether the pools are on hugepages.
    pub fn hugepages(self) -> bool {
        self.hugepages
    }

    /// Whether a device may read and write the pools directly.
    pub(crate) fn dma(self) -> bool {
        self.pci || self.hugepages
    }

    /// Registers the calling thread until the result is dropped. Pin the thread first.
    ///
    /// The thread that called [`Eal::init`] is registered already. Any other works without this,
    /// but takes each mbuf from the pool's shared ring.
    pub fn register_thread(self) -> Result<Lcore> {
        call("register a thread with DPDK", || {
            // SAFETY: the EAL is initialised.
            errno_if(unsafe { sys::rte_thread_register() } < 0)
        })?;
        Ok(Lcore(PhantomData))
    }
}

impl Drop for Lcore {
    fn drop(&mut self) {
        // SAFETY: `Lcore` is not `Send`, so this is the thread that registered.
        unsafe { sys::rte_thread_unregister() }
    }
}

/// The folder from which DPDK loads its drivers.
pub fn driver_folder() -> std::path::PathBuf {
    // SAFETY: the shim returns a string literal.
    unsafe { CStr::from_ptr(sys::capcache_driver_folder()) }.to_string_lossy().as_ref().into()
}

/// Runs `job` on DPDK's interrupt thread, where it cannot race with a driver's handlers.
pub(crate) fn on_interrupt_thread<T: Send + 'static>(
    job: impl FnOnce() -> T + Send + 'static,
) -> Result<T> {
    type Job = Box<dyn FnOnce() + Send>;
    unsafe extern "C" fn run(job: *mut c_void) {
        // SAFETY: this is the box that was leaked below, and an alarm fires once.
        unsafe { Box::from_raw(job.cast::<Job>())() }
    }
    let (sender, receiver) = mpsc::channel();
    let job: Job = Box::new(move || drop(sender.send(job())));
    let job = Box::into_raw(Box::new(job));
    // SAFETY: `run` takes the box over.
    call("set an alarm", || unsafe { sys::rte_eal_alarm_set(1, Some(run), job.cast()) })?;
    receiver.recv().map_err(|_| Error("DPDK's interrupt thread has ended".into()))
}

/// Octets in hugepages of any size that nobody uses or has been promised.
fn free_hugepage_memory() -> usize {
    let of_size = |size: fs::DirEntry| {
        let name = size.file_name().into_string().ok()?;
        let kib: usize = name.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
        let count = |file| fs::read_to_string(size.path().join(file)).ok()?.trim().parse().ok();
        let (free, promised): (usize, usize) = (count("free_hugepages")?, count("resv_hugepages")?);
        Some(free.saturating_sub(promised) * kib * 1024)
    };
    let sizes = fs::read_dir("/sys/kernel/mm/hugepages").into_iter().flatten().flatten();
    sizes.filter_map(of_size).sum()
}

/// The cores that the calling thread may run on.
struct Affinity(libc::cpu_set_t);

impl Affinity {
    fn current() -> Self {
        // SAFETY: zeros are an empty set, and the kernel writes no more than the size given.
        unsafe {
            let mut set = std::mem::zeroed();
            libc::sched_getaffinity(0, size_of::<libc::cpu_set_t>(), &mut set);
            Self(set)
        }
    }

    fn restore(&self) {
        // SAFETY: the kernel reads no more than the size given.
        unsafe { libc::sched_setaffinity(0, size_of::<libc::cpu_set_t>(), &self.0) };
    }

    fn list(&self) -> String {
        let cores = (0..libc::CPU_SETSIZE as usize)
            // SAFETY: `core` is within the set.
            .filter(|&core| unsafe { libc::CPU_ISSET(core, &self.0) })
            .map(|core| core.to_string());
        cores.collect::<Vec<_>>().join(",")
    }
}
