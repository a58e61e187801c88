//! The system calls on packet sockets and interfaces.

use libc::{BPF_A, BPF_ABS, BPF_ALU, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_MISC, BPF_RET, BPF_X};
use libc::{SOL_PACKET, SOL_SOCKET, c_int, sock_filter};
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};

pub(super) struct Socket(OwnedFd);

fn check(code: c_int) -> io::Result<c_int> {
    if code < 0 { Err(io::Error::last_os_error()) } else { Ok(code) }
}

const fn op(code: u32, k: i32) -> sock_filter {
    sock_filter { code: code as u16, jt: 0, jf: 0, k: k as u32 }
}

/// Skips `skip` instructions unless the accumulator is `value`.
const fn unless(value: i32, skip: u8) -> sock_filter {
    sock_filter { jf: skip, ..op(BPF_JMP | BPF_JEQ | BPF_K, value) }
}

const fn load(offset: i32) -> sock_filter {
    op(BPF_LD | BPF_ABS, offset)
}

const DROP: sock_filter = op(BPF_RET | BPF_K, 0);
const KEEP: sock_filter = op(BPF_RET | BPF_K, -1);
const SAVE: sock_filter = op(BPF_MISC | libc::BPF_TAX, 0);
const INCOMING: [sock_filter; 4] = [
    load(libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE),
    unless(libc::PACKET_OUTGOING as i32, 1),
    DROP,
    KEEP,
];

/// Picks a queue from the two IP addresses alone, in either order, so fragments follow their flow.
const BY_ADDRESSES: [sock_filter; 15] = [
    load(libc::SKF_AD_OFF + libc::SKF_AD_PROTOCOL),
    unless(libc::ETH_P_IP, 4),
    load(libc::SKF_NET_OFF + 12),
    SAVE,
    load(libc::SKF_NET_OFF + 16),
    op(BPF_JMP | libc::BPF_JA, 4),
    unless(libc::ETH_P_IPV6, 7),
    load(libc::SKF_NET_OFF + 20),
    SAVE,
    load(libc::SKF_NET_OFF + 36),
    op(BPF_ALU | libc::BPF_XOR | BPF_X, 0),
    op(BPF_ALU | libc::BPF_MUL | BPF_K, 0x9e37_79b1_u32 as i32),
    op(BPF_ALU | libc::BPF_RSH | BPF_K, 16),
    op(BPF_RET | BPF_A, 0),
    DROP,
];

impl Socket {
    fn new(domain: c_int, kind: c_int) -> io::Result<Self> {
        // SAFETY: a descriptor that `socket` returns has no other owner.
        unsafe {
            let fd = check(libc::socket(domain, kind | libc::SOCK_CLOEXEC, 0))?;
            Ok(Self(OwnedFd::from_raw_fd(fd)))
        }
    }

    /// A socket that receives nothing until it is bound.
    pub(super) fn packet() -> io::Result<Self> {
        Self::new(libc::AF_PACKET, libc::SOCK_RAW | libc::SOCK_NONBLOCK)
    }

    pub(super) fn fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }

    pub(super) fn set<T>(&self, level: c_int, option: c_int, value: &T) -> io::Result<()> {
        let (value, size) = (std::ptr::from_ref(value).cast(), size_of::<T>() as u32);
        // SAFETY: the kernel reads no more than `size` octets.
        check(unsafe { libc::setsockopt(self.fd(), level, option, value, size) }).map(drop)
    }

    fn get<const N: usize>(&self, option: c_int) -> io::Result<[u32; N]> {
        let (mut value, mut size) = ([0; N], 4 * N as u32);
        // SAFETY: the kernel writes no more than `size` octets.
        check(unsafe {
            libc::getsockopt(self.fd(), SOL_PACKET, option, value.as_mut_ptr().cast(), &mut size)
        })?;
        Ok(value)
    }

    fn set_program(&self, level: c_int, option: c_int, program: &[sock_filter]) -> io::Result<()> {
        /// A `sock_fprog` whose padding is initialised.
        #[repr(C)]
        struct Program(u16, [u8; size_of::<usize>() - 2], *const sock_filter);
        self.set(level, option, &Program(program.len() as u16, [0; _], program.as_ptr()))
    }

    pub(super) fn accept_nothing(&self) -> io::Result<()> {
        self.set_program(SOL_SOCKET, libc::SO_ATTACH_FILTER, &[DROP])
    }

    /// Accepts what arrives on the interface and, if `outgoing`, what leaves by it.
    pub(super) fn accept(&self, outgoing: bool) -> io::Result<()> {
        let program: &[_] = if outgoing { &[KEEP] } else { &INCOMING };
        self.set_program(SOL_SOCKET, libc::SO_ATTACH_FILTER, program)
    }

    pub(super) fn bind(&self, index: i32, protocol: u16) -> io::Result<()> {
        // SAFETY: zeros are a valid address, and the kernel reads no more than its size.
        unsafe {
            let mut address: libc::sockaddr_ll = std::mem::zeroed();
            address.sll_family = libc::AF_PACKET as u16;
            address.sll_protocol = protocol.to_be();
            address.sll_ifindex = index;
            let size = size_of_val(&address) as u32;
            check(libc::bind(self.fd(), (&raw const address).cast(), size)).map(drop)
        }
    }

    /// The kernel undoes this when the socket closes, however the process ends.
    pub(super) fn set_promiscuous(&self, index: i32) -> io::Result<()> {
        let request = libc::packet_mreq {
            mr_ifindex: index,
            mr_type: libc::PACKET_MR_PROMISC as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        self.set(SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &request)
    }

    /// Joins `group`, or starts one, and returns it.
    pub(super) fn join_fanout(&self, group: Option<u16>) -> io::Result<u16> {
        let flags = if group.is_none() { libc::PACKET_FANOUT_FLAG_UNIQUEID } else { 0 };
        let request = (libc::PACKET_FANOUT_CBPF | flags) << 16 | u32::from(group.unwrap_or(0));
        self.set(SOL_PACKET, libc::PACKET_FANOUT, &request)?;
        self.set_program(SOL_PACKET, libc::PACKET_FANOUT_DATA, &BY_ADDRESSES)?;
        self.get(libc::PACKET_FANOUT).map(|[joined]| joined as u16)
    }

    /// Makes room for bursts that wait in a qdisc, as far as the process is allowed to.
    pub(super) fn enlarge_send_buffer(&self) {
        const SIZE: c_int = 4 << 20;
        let _ = (self.set(SOL_SOCKET, libc::SO_SNDBUFFORCE, &SIZE))
            .or_else(|_| self.set(SOL_SOCKET, libc::SO_SNDBUF, &SIZE));
    }

    /// The frames that found the ring full since the last call.
    pub(super) fn take_drops(&self) -> u64 {
        self.get(libc::PACKET_STATISTICS).map_or(0, |[_, drops]| drops.into())
    }
}

type Argument = libc::__c_anonymous_ifr_ifru;

fn ioctl(name: &str, request: libc::c_ulong, ifr_ifru: Argument) -> io::Result<Argument> {
    let mut message = libc::ifreq { ifr_name: [0; libc::IFNAMSIZ], ifr_ifru };
    for (to, from) in message.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *to = from as libc::c_char;
    }
    let socket = Socket::new(libc::AF_UNIX, libc::SOCK_DGRAM)?;
    // SAFETY: each request that this module makes reads and writes one `ifreq`.
    check(unsafe { libc::ioctl(socket.fd(), request, &mut message) })?;
    Ok(message.ifr_ifru)
}

/// Makes one of the SIOCGIF requests.
pub(super) fn query(name: &str, request: libc::c_ulong) -> io::Result<Argument> {
    ioctl(name, request, Argument { ifru_ifindex: 0 })
}

pub(super) fn set_flags(name: &str, ifru_flags: i16) -> io::Result<()> {
    ioctl(name, libc::SIOCSIFFLAGS, Argument { ifru_flags }).map(drop)
}

/// The MTU of the interface, if there is one of this name.
pub(crate) fn mtu(name: &str) -> Option<u32> {
    // SAFETY: this request fills in the MTU.
    query(name, libc::SIOCGIFMTU).ok().map(|reply| unsafe { reply.ifru_mtu } as u32)
}
