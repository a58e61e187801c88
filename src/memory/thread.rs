//! How the kernel treats this thread and process.

/// Confines the calling thread, and the threads that it starts, to `cores`.
pub fn confine_thread(cores: &[usize]) -> std::io::Result<()> {
    // SAFETY: a `cpu_set_t` is plain bits; `CPU_SET` stays within it, and the call only reads it.
    let status = unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        for &core in cores.iter().filter(|&&core| core < libc::CPU_SETSIZE as usize) {
            libc::CPU_SET(core, &mut set);
        }
        libc::sched_setaffinity(0, size_of_val(&set), &set)
    };
    if status == 0 { Ok(()) } else { Err(std::io::Error::last_os_error()) }
}

/// Leaves the calling thread about a tenth of a core that another thread wants, for good.
pub fn lower_thread_priority() {
    // SAFETY: the call takes no pointer. On Linux it concerns this thread alone.
    unsafe { libc::nice(10) };
}

/// Keeps the process on small pages. One that ends soon would spend its time zeroing huge ones.
pub fn forgo_huge_pages() {
    let (on, unused): (libc::c_ulong, libc::c_ulong) = (1, 0);
    // SAFETY: the call takes only integers, and changes no mapping's contents.
    unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, on, unused, unused, unused) };
}
