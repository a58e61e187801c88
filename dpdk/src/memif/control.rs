//! The client's side of memif's control channel, version 2.0.

use super::arguments::Arguments;
use std::io::{self, Read};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

const VERSION: u16 = 0x0200;
const MESSAGE: usize = 128;
const NAME: &[u8] = b"capcache";
const ACK: u16 = 1;
const HELLO: u16 = 2;
const INIT: u16 = 3;
const ADD_REGION: u16 = 4;
const ADD_RING: u16 = 5;
const CONNECT: u16 = 6;
const CONNECTED: u16 = 7;
const DISCONNECT: u16 = 8;

/// A connection to a server. Dropping it disconnects.
pub(super) struct Control(UnixStream);

impl Control {
    /// Connects, and asks for the interface `id`.
    pub(super) fn open(arguments: &Arguments, id: u32, patience: Duration) -> io::Result<Self> {
        let path = arguments.socket().as_bytes();
        let start = usize::from(arguments.get("socket-abstract") != Some("no"));
        let mut address =
            libc::sockaddr_un { sun_family: libc::AF_UNIX as u16, sun_path: [0; 108] };
        let room = address
            .sun_path
            .get_mut(start..start + path.len())
            .ok_or(io::ErrorKind::InvalidFilename)?;
        room.iter_mut().zip(path).for_each(|(to, &from)| *to = from as libc::c_char);
        let size = (size_of::<libc::sa_family_t>() + start + path.len()) as u32;
        // SAFETY: the new descriptor has no other owner, and `size` is within the address.
        let mut control = unsafe {
            let fd = libc::socket(libc::AF_UNIX, libc::SOCK_SEQPACKET | libc::SOCK_CLOEXEC, 0);
            let socket = (fd >= 0).then(|| UnixStream::from_raw_fd(fd));
            let connected =
                socket.filter(|_| libc::connect(fd, (&raw const address).cast(), size) == 0);
            Self(connected.ok_or_else(io::Error::last_os_error)?)
        };
        control.0.set_read_timeout(Some(patience))?;
        control.expect(HELLO)?;
        let mut secret = [0; 24];
        let given = arguments.get("secret").unwrap_or_default().bytes();
        secret[..23].iter_mut().zip(given).for_each(|(to, from)| *to = from);
        let ethernet = [0];
        control.send(
            INIT,
            &[&VERSION.to_ne_bytes(), &id.to_ne_bytes(), &ethernet, &secret, NAME],
            None,
        )?;
        control.expect(ACK)?;
        Ok(control)
    }

    pub(super) fn add_region(&mut self, memory: BorrowedFd, size: usize) -> io::Result<()> {
        self.send(ADD_REGION, &[&[0; 2], &(size as u64).to_ne_bytes()], Some(memory))?;
        self.expect(ACK)
    }

    pub(super) fn add_ring(
        &mut self,
        to_server: bool,
        index: u16,
        offset: u32,
        log2_size: u8,
        event: BorrowedFd,
    ) -> io::Result<()> {
        let (flags, region) = (u16::from(to_server).to_ne_bytes(), [0; 2]);
        self.send(
            ADD_RING,
            &[&flags, &index.to_ne_bytes(), &region, &offset.to_ne_bytes(), &[log2_size]],
            Some(event),
        )?;
        self.expect(ACK)
    }

    pub(super) fn connect(&mut self) -> io::Result<()> {
        self.send(CONNECT, &[NAME], None)?;
        self.expect(CONNECTED)
    }

    fn send(&self, kind: u16, fields: &[&[u8]], fd: Option<BorrowedFd>) -> io::Result<()> {
        #[repr(C)]
        struct Rights(libc::cmsghdr, libc::c_int);
        let mut message = [&kind.to_ne_bytes(), &fields.concat()[..]].concat();
        message.resize(MESSAGE, 0);
        let mut part = libc::iovec { iov_base: message.as_mut_ptr().cast(), iov_len: MESSAGE };
        // SAFETY: zeros are valid for both structures, and all that they point at outlives the call.
        let sent = unsafe {
            let (mut header, mut rights): (libc::msghdr, Rights) = std::mem::zeroed();
            (header.msg_iov, header.msg_iovlen) = (&raw mut part, 1);
            if let Some(fd) = fd {
                rights.0.cmsg_len = libc::CMSG_LEN(size_of::<libc::c_int>() as u32) as _;
                (rights.0.cmsg_level, rights.0.cmsg_type) = (libc::SOL_SOCKET, libc::SCM_RIGHTS);
                rights.1 = fd.as_raw_fd();
                header.msg_control = (&raw mut rights).cast();
                header.msg_controllen = size_of::<Rights>() as _;
            }
            libc::sendmsg(self.0.as_raw_fd(), &header, libc::MSG_NOSIGNAL)
        };
        if sent < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
    }

    fn expect(&mut self, kind: u16) -> io::Result<()> {
        let mut message = [0; MESSAGE];
        self.0.read_exact(&mut message)?;
        match u16::from_ne_bytes([message[0], message[1]]) {
            found if found == kind => Ok(()),
            DISCONNECT => {
                let reason = message[6..].split(|&octet| octet == 0).next().unwrap_or_default();
                Err(io::Error::other(match &*String::from_utf8_lossy(reason) {
                    "Invalid ring index" => "the server has fewer queues".to_owned(),
                    reason => format!("the server says: {reason}"),
                }))
            }
            other => Err(io::Error::other(format!("the server sent a message of type {other}"))),
        }
    }
}
