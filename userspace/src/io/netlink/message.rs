//! Requests and replies on a routing netlink socket. See netlink(7) and rtnetlink(7).

use std::fs::File;
use std::io::{self, Read, Write};

use crate::io::sys;

const HEADER: usize = 16;
/// The largest part of a dump.
const MAX_REPLY: usize = 32 * 1024;

pub struct Request(Vec<u8>);

impl Request {
    /// `fixed` is the structure that comes before the attributes.
    pub fn new(kind: u16, flags: i32, fixed: &[u8]) -> Request {
        let flags = (flags | libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u16;
        Request([&[0; 4][..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8], fixed].concat())
    }

    pub fn with(mut self, kind: u16, value: &[u8]) -> Request {
        self.0.extend(attribute(kind, value));
        self
    }

    pub fn with_nested(self, kind: u16, inner: &[(u16, &[u8])]) -> Request {
        let value: Vec<u8> =
            inner.iter().flat_map(|(kind, value)| attribute(*kind, value)).collect();
        self.with(kind | libc::NLA_F_NESTED as u16, &value)
    }

    /// Returns the body of each reply. An error has the kernel's own words, where it gave any.
    pub fn send(mut self) -> io::Result<Vec<Vec<u8>>> {
        let socket =
            sys::socket("AF_NETLINK", libc::AF_NETLINK, libc::SOCK_RAW, libc::NETLINK_ROUTE)?;
        for option in [libc::NETLINK_EXT_ACK, libc::NETLINK_CAP_ACK] {
            sys::set_option(std::os::fd::AsFd::as_fd(&socket), libc::SOL_NETLINK, option, &1)?;
        }
        let mut socket = File::from(socket);
        let length = self.0.len() as u32;
        self.0[..4].copy_from_slice(&length.to_ne_bytes());
        socket.write_all(&self.0)?;

        let (mut replies, mut buffer) = (Vec::new(), vec![0; MAX_REPLY]);
        loop {
            let length = socket.read(&mut buffer)?;
            let mut rest = &buffer[..length];
            while let Some(message) = word(rest, 0).and_then(|length| rest.get(..length as usize)) {
                let body = message.get(HEADER..).ok_or(io::ErrorKind::InvalidData)?;
                match i32::from(u16::from_ne_bytes([message[4], message[5]])) {
                    libc::NLMSG_DONE | libc::NLMSG_ERROR => return outcome(body).map(|()| replies),
                    _ => replies.push(body.to_vec()),
                }
                rest = rest.get(message.len().next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }
}

/// The value of the attribute of this kind, among those that begin at `start`.
pub fn find(bytes: &[u8], start: usize, wanted: u16) -> Option<&[u8]> {
    let mut rest = bytes.get(start..)?;
    loop {
        let &[a, b, c, d] = rest.first_chunk()?;
        let length = usize::from(u16::from_ne_bytes([a, b]));
        let value = rest.get(4..length)?;
        if u16::from_ne_bytes([c, d]) & libc::NLA_TYPE_MASK as u16 == wanted {
            return Some(value);
        }
        rest = rest.get(length.next_multiple_of(4)..)?;
    }
}

pub fn word(bytes: &[u8], at: usize) -> Option<u32> {
    bytes.get(at..)?.first_chunk().copied().map(u32::from_ne_bytes)
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).trim_end_matches('\0').to_owned()
}

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let length = 4 + value.len() as u16;
    let mut bytes = [&length.to_ne_bytes()[..], &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn outcome(body: &[u8]) -> io::Result<()> {
    const NLMSGERR_ATTR_MSG: u16 = 1;
    let error = match word(body, 0).unwrap_or(0) as i32 {
        0 => return Ok(()),
        code => io::Error::from_raw_os_error(-code),
    };
    Err(match find(body, 4 + HEADER, NLMSGERR_ATTR_MSG) {
        Some(words) => io::Error::new(error.kind(), format!("{}: {error}", text(words))),
        None => error,
    })
}
