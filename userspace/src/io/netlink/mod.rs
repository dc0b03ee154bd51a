//! Network interfaces: their state, and the programs attached to them.
//!
//! Programs are attached through netlink rather than by BPF links. They then stay when the process
//! dies, with no pin in a file system that a mount namespace could take away.

mod message;

use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::os::fd::{AsRawFd, BorrowedFd};

use self::message::{Request, find, text, word};

// From linux/if_link.h.
const IFLA_XDP_FD: u16 = 1;
const IFLA_XDP_ATTACHED: u16 = 2;
const IFLA_XDP_FLAGS: u16 = 3;
const IFLA_XDP_PROG_ID: u16 = 4;
const XDP_ATTACHED_SKB: u8 = 2;
// From linux/pkt_sched.h and linux/pkt_cls.h.
const TC_H_CLSACT: u32 = 0xffff_fff1;
const CLSACT_HANDLE: u32 = 0xffff_0000;
const CLSACT_EGRESS: u32 = 0xffff_fff3;
const TCA_BPF_FD: u16 = 6;
const TCA_BPF_NAME: u16 = 7;
const TCA_BPF_FLAGS: u16 = 8;
const TCA_BPF_FLAG_ACT_DIRECT: u32 = 1;

/// The sizes of `ifinfomsg` and `ifaddrmsg`.
const LINK_HEADER: usize = 16;
const ADDRESS_HEADER: usize = 8;
/// Our egress filter is known by this handle, at the first priority.
const FILTER_HANDLE: u32 = 0xba11;

#[derive(Clone, Debug)]
pub struct Link {
    pub index: u32,
    pub name: String,
    pub is_ethernet: bool,
    pub mtu: u32,
    /// The bridge or bond that it is part of.
    pub master: Option<u32>,
    /// The interface of this namespace that it is built on, or a veth's other end.
    pub lower: Option<u32>,
    /// How its XDP program is attached, and the program's ID.
    pub xdp: Option<(Hook, u32)>,
    flags: u32,
}

/// The values are the kernel's `XDP_FLAGS_*_MODE`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    Generic = 2,
    Native = 4,
}

#[derive(Clone, Copy, Debug)]
pub enum Flag {
    Up = libc::IFF_UP as isize,
    Promiscuous = libc::IFF_PROMISC as isize,
    Carrier = libc::IFF_LOWER_UP as isize,
}

impl Hook {
    pub fn name(self) -> &'static str {
        match self {
            Hook::Generic => "generic",
            Hook::Native => "native",
        }
    }
}

impl Link {
    pub fn get(index: u32) -> io::Result<Link> {
        let replies = Request::new(libc::RTM_GETLINK, 0, &link_header(index, 0, 0)).send()?;
        replies.first().and_then(|reply| Link::parse(reply)).ok_or(ErrorKind::InvalidData.into())
    }

    pub fn all() -> io::Result<Vec<Link>> {
        let replies =
            Request::new(libc::RTM_GETLINK, libc::NLM_F_DUMP, &link_header(0, 0, 0)).send()?;
        Ok(replies.iter().filter_map(|reply| Link::parse(reply)).collect())
    }

    pub fn has(&self, flag: Flag) -> bool {
        self.flags & flag as u32 != 0
    }

    fn parse(reply: &[u8]) -> Option<Link> {
        let attribute = |kind: u16| find(reply, LINK_HEADER, kind);
        let number = |kind: u16| word(attribute(kind)?, 0);
        let xdp = attribute(libc::IFLA_XDP).and_then(|xdp| {
            let hook = match *find(xdp, 0, IFLA_XDP_ATTACHED)?.first()? {
                0 => return None,
                XDP_ATTACHED_SKB => Hook::Generic,
                _ => Hook::Native,
            };
            Some((hook, find(xdp, 0, IFLA_XDP_PROG_ID).and_then(|id| word(id, 0)).unwrap_or(0)))
        });
        Some(Link {
            is_ethernet: reply.get(2..4)? == libc::ARPHRD_ETHER.to_ne_bytes(),
            index: word(reply, 4)?,
            flags: word(reply, 8)?,
            name: text(attribute(libc::IFLA_IFNAME)?),
            mtu: number(libc::IFLA_MTU)?,
            master: number(libc::IFLA_MASTER),
            lower: number(libc::IFLA_LINK).filter(|_| attribute(libc::IFLA_LINK_NETNSID).is_none()),
            xdp,
        })
    }
}

/// Every IP address of this namespace, with the index of its interface.
pub fn addresses() -> io::Result<Vec<(u32, IpAddr)>> {
    let replies = Request::new(libc::RTM_GETADDR, libc::NLM_F_DUMP, &[0; ADDRESS_HEADER]).send()?;
    let parse = |reply: &Vec<u8>| {
        let bytes = find(reply, ADDRESS_HEADER, libc::IFA_LOCAL).or(find(
            reply,
            ADDRESS_HEADER,
            libc::IFA_ADDRESS,
        ))?;
        let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
        Some((word(reply, 4)?, v4.or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()?))
    };
    Ok(replies.iter().filter_map(parse).collect())
}

pub fn set_flag(index: u32, flag: Flag, is_on: bool) -> io::Result<()> {
    let header = link_header(index, if is_on { flag as u32 } else { 0 }, flag as u32);
    Request::new(libc::RTM_SETLINK, 0, &header).send().map(drop)
}

pub fn set_mtu(index: u32, mtu: u32) -> io::Result<()> {
    change(index).with(libc::IFLA_MTU, &mtu.to_ne_bytes()).send().map(drop)
}

/// Attaches a program, replacing any on that hook in one step; or with `None` detaches it.
pub fn set_xdp(index: u32, hook: Hook, program: Option<BorrowedFd<'_>>) -> io::Result<()> {
    let fd = program.map_or(-1, |fd| fd.as_raw_fd()).to_ne_bytes();
    let settings = [(IFLA_XDP_FD, &fd[..]), (IFLA_XDP_FLAGS, &(hook as u32).to_ne_bytes())];
    change(index).with_nested(libc::IFLA_XDP, &settings).send().map(drop)
}

/// Adds the qdisc that TC programs hang from. False if it was there already.
pub fn add_clsact(index: u32) -> io::Result<bool> {
    match clsact(libc::RTM_NEWQDISC, libc::NLM_F_CREATE | libc::NLM_F_EXCL, index) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
        result => result.map(|()| true),
    }
}

pub fn remove_clsact(index: u32) -> io::Result<()> {
    clsact(libc::RTM_DELQDISC, 0, index)
}

/// Attaches our egress program, replacing an earlier one in one step; or with `None` detaches it.
pub fn set_egress(index: u32, program: Option<BorrowedFd<'_>>) -> io::Result<()> {
    let priority_and_protocol = 1 << 16 | u32::from((libc::ETH_P_ALL as u16).to_be());
    let header = tc_header(index, FILTER_HANDLE, CLSACT_EGRESS, priority_and_protocol);
    let request =
        |kind: u16, flags: i32| Request::new(kind, flags, &header).with(libc::TCA_KIND, b"bpf\0");
    let Some(program) = program else { return request(libc::RTM_DELTFILTER, 0).send().map(drop) };
    let options = [
        (TCA_BPF_FD, &program.as_raw_fd().to_ne_bytes()[..]),
        (TCA_BPF_NAME, b"baywall_silence\0"),
        (TCA_BPF_FLAGS, &TCA_BPF_FLAG_ACT_DIRECT.to_ne_bytes()),
    ];
    let request = request(libc::RTM_NEWTFILTER, libc::NLM_F_CREATE | libc::NLM_F_REPLACE);
    request.with_nested(libc::TCA_OPTIONS, &options).send().map(drop)
}

fn change(index: u32) -> Request {
    Request::new(libc::RTM_SETLINK, 0, &link_header(index, 0, 0))
}

fn clsact(kind: u16, flags: i32, index: u32) -> io::Result<()> {
    let header = tc_header(index, CLSACT_HANDLE, TC_H_CLSACT, 0);
    Request::new(kind, flags, &header).with(libc::TCA_KIND, b"clsact\0").send().map(drop)
}

fn link_header(index: u32, flags: u32, changed: u32) -> Vec<u8> {
    [0, index, flags, changed].map(u32::to_ne_bytes).concat()
}

fn tc_header(index: u32, handle: u32, parent: u32, info: u32) -> Vec<u8> {
    [0, index, handle, parent, info].map(u32::to_ne_bytes).concat()
}
