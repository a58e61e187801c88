//! DPDK's log: part of the error when a call fails, and otherwise passed to the `log` crate.

use crate::error::{Error, Result};
use capcache_dpdk_sys as sys;
use std::cell::RefCell;
use std::ffi::{CStr, c_char, c_int};

thread_local! {
    /// What DPDK has logged during the `call` that this thread is making.
    static CAPTURED: RefCell<Option<Vec<String>>> = const { RefCell::new(None) };
}

pub(crate) fn install() {
    // SAFETY: `sink` lives for ever and may be called on any thread.
    unsafe { sys::capcache_log_to(Some(sink)) }
}

unsafe extern "C" fn sink(text: *const c_char, length: usize) {
    // SAFETY: stdio passes a buffer of `length` octets.
    let text = unsafe { std::slice::from_raw_parts(text.cast(), length) };
    let line = String::from_utf8_lossy(text).trim().to_owned();
    let _ = CAPTURED.try_with(|captured| match &mut *captured.borrow_mut() {
        Some(lines) => lines.push(line),
        None => log::warn!("DPDK: {line}"),
    });
}

/// Makes a DPDK call that returns a negative errno on failure. `what` completes "cannot ...".
pub(crate) fn call(what: &str, function: impl FnOnce() -> c_int) -> Result<()> {
    call_at(log::Level::Debug, what, function)
}

/// As [`call`], with the level at which to log what DPDK says during a call that succeeds.
pub(crate) fn call_at(
    level: log::Level,
    what: &str,
    function: impl FnOnce() -> c_int,
) -> Result<()> {
    CAPTURED.set(Some(Vec::new()));
    let code = function();
    let lines = CAPTURED.take().unwrap_or_default();
    if code >= 0 {
        lines.iter().for_each(|line| log::log!(level, "DPDK: {line}"));
        return Ok(());
    }
    // Drivers return -1 for any failure, which would read as "Operation not permitted".
    let cause = if code == -1 && !lines.is_empty() {
        String::new()
    } else {
        // SAFETY: rte_strerror returns a terminated string in a buffer of this thread.
        let text = unsafe { CStr::from_ptr(sys::rte_strerror(-code)) };
        format!(": {}", text.to_string_lossy())
    };
    let said: String = lines.iter().map(|line| format!("\n  DPDK: {line}")).collect();
    Err(Error(format!("cannot {what}{cause}{said}")))
}

/// The result for [`call`] of a function that reports through `rte_errno`.
pub(crate) fn errno_if(failed: bool) -> c_int {
    // SAFETY: reads a thread-local integer.
    let errno = unsafe { sys::capcache_errno() };
    if failed { -errno.max(1) } else { 0 }
}
