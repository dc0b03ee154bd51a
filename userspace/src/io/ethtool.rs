//! A port's offloads and queues, through `SIOCETHTOOL`. The layouts are those of linux/ethtool.h.

use std::io;
use std::os::fd::AsRawFd;

use super::sys;

const GSTRINGS: u32 = 0x1b;
const GSSET_INFO: u32 = 0x37;
const GFEATURES: u32 = 0x3a;
const SFEATURES: u32 = 0x3b;
const GCHANNELS: u32 = 0x3c;
const SS_FEATURES: u32 = 4;
/// The words of one feature's name.
const NAME_WORDS: usize = 8;

/// The kernel's names of the offloads that are on.
pub fn active_features(port: &str) -> io::Result<Vec<String>> {
    let names = feature_names(port)?;
    let blocks = names.len().div_ceil(32);
    let reply = call(port, &[GFEATURES, blocks as u32], 4 * blocks)?;
    // Each block has four words: available, requested, active, and never changed.
    let is_active = |bit: usize| reply[2 + 4 * (bit / 32) + 2] >> (bit % 32) & 1 == 1;
    Ok(names
        .into_iter()
        .enumerate()
        .filter(|(bit, _)| is_active(*bit))
        .map(|(_, name)| name)
        .collect())
}

/// Asks for offloads to be on or off. A driver may leave one as it is.
pub fn set_features(port: &str, features: &[String], is_on: bool) -> io::Result<()> {
    let names = feature_names(port)?;
    let blocks = names.len().div_ceil(32);
    // Each block has two words: which to change, and to what.
    let mut request = vec![0; 2 + 2 * blocks];
    (request[0], request[1]) = (SFEATURES, blocks as u32);
    for (bit, _) in names.iter().enumerate().filter(|(_, name)| features.contains(name)) {
        request[2 + 2 * (bit / 32)] |= 1 << (bit % 32);
        request[3 + 2 * (bit / 32)] |= u32::from(is_on) << (bit % 32);
    }
    call(port, &request, 0).map(drop)
}

/// The receive queues in use. A driver that does not say has one.
pub fn receive_queues(port: &str) -> u32 {
    // Four maxima, then the counts: receive, transmit, other and combined.
    call(port, &[GCHANNELS], 8).map_or(1, |reply| (reply[5] + reply[8]).max(1))
}

fn feature_names(port: &str) -> io::Result<Vec<String>> {
    let set = (1u64 << SS_FEATURES).to_ne_bytes();
    let [first, second] = [0, 1].map(|half| u32::from_ne_bytes(set.as_chunks().0[half]));
    let count = call(port, &[GSSET_INFO, 0, first, second], 1)?[4];
    let reply = call(port, &[GSTRINGS, SS_FEATURES, count], NAME_WORDS * count as usize)?;
    let name = |words: &[u32]| {
        words
            .iter()
            .flat_map(|word| word.to_ne_bytes())
            .take_while(|&byte| byte != 0)
            .map(char::from)
            .collect()
    };
    Ok(reply[3..].chunks(NAME_WORDS).map(name).collect())
}

/// `room` is how many words the reply has beyond those of the request.
fn call(port: &str, request: &[u32], room: usize) -> io::Result<Vec<u32>> {
    let socket = sys::socket("AF_UNIX", libc::AF_UNIX, libc::SOCK_DGRAM, 0)?;
    let mut words = [request, &vec![0; room]].concat();
    let mut header = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut_ptr().cast() },
    };
    for (to, from) in header.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(port.bytes()) {
        *to = from as libc::c_char;
    }
    // SAFETY: the name ends in NUL. Each caller leaves room for its command's reply, whose size
    // is fixed for the life of the kernel.
    let result = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut header) };
    sys::check(&format!("ethtool command {:#x}", request[0]), result)?;
    Ok(words)
}
