//! The sign that a process is using an interface.

use std::collections::HashMap;
use std::{fs, io};

use super::PacketSocket;

/// Too low for an EtherType, and none of the kernel's pseudo-protocols, so no frame has it.
/// Every release must use the same one.
const PROTOCOL: u16 = 0x05ba;
const SOCKETS: &str = "/proc/thread-self/net/packet";
const MOST_READINGS: usize = 100;

/// The protocol and interface of each socket, by inode.
type Sockets = HashMap<String, [String; 2]>;

/// A packet socket that receives nothing. Unlike a lock file it belongs to the network namespace,
/// and unlike an abstract socket's name it takes `CAP_NET_RAW`. It dies with its process.
pub struct Mark {
    _socket: PacketSocket,
}

impl Mark {
    /// `None` if the interface has one already. Each taker binds before it looks, so two at the
    /// same moment may both fail, but never both succeed.
    pub fn take(ifindex: u32) -> io::Result<Option<Mark>> {
        let socket = PacketSocket::unbound()?;
        socket.bind(ifindex, PROTOCOL)?;
        let sockets = list_all(|| fs::read_to_string(SOCKETS))
            .map_err(|error| io::Error::new(error.kind(), format!("{SOCKETS}: {error}")))?;
        match marks(&sockets, ifindex) {
            0 => Err(io::Error::other(format!("{SOCKETS} does not list baywall's own socket"))),
            1 => Ok(Some(Mark { _socket: socket })),
            _ => Ok(None),
        }
    }
}

/// The kernel resumes each `read` by position, so when a socket that it has listed closes, it skips
/// a later one. A reading is whole only if all its sockets are still in the next.
fn list_all(mut read: impl FnMut() -> io::Result<String>) -> io::Result<Sockets> {
    let mut sockets = parse(&read()?);
    for _ in 1..MOST_READINGS {
        let next = parse(&read()?);
        if sockets.keys().all(|inode| next.contains_key(inode)) {
            return Ok(sockets);
        }
        sockets = next;
    }
    Err(io::Error::other("packet sockets keep closing while it is read"))
}

fn parse(table: &str) -> Sockets {
    let socket = |line: &str| {
        // sk RefCnt Type Proto Iface R Rmem User Inode
        let columns: Vec<&str> = line.split_whitespace().collect();
        Some((columns.get(8)?.to_string(), [columns[3].into(), columns[4].into()]))
    };
    table.lines().filter_map(socket).collect()
}

fn marks(sockets: &Sockets, ifindex: u32) -> usize {
    let wanted = [format!("{PROTOCOL:04x}"), ifindex.to_string()];
    sockets.values().filter(|socket| **socket == wanted).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_distinct_marks_on_the_same_interface_count() {
        let table = "\
sk               RefCnt Type Proto  Iface R Rmem   User   Inode
00000000605d2c64 3      3    05ba   7     1 0      0      16643
00000000605d2c64 3      3    05ba   7     1 0      0      16643
00000000080e9b80 3      3    0003   7     1 450880 0      17404
00000000b23b8a00 2      3    05ba   70    0 0      0      17421
00000000b23b8b00 3      3    05ba   70    1 0      1000   17422
00000000b23b8c00 3      3    05ba   8";
        assert_eq!([7, 70, 8].map(|ifindex| marks(&parse(table), ifindex)), [1, 2, 0]);
    }

    /// Sockets below 10 are marks on interface 7.
    fn table(inodes: &[usize]) -> io::Result<String> {
        let line = |inode: &usize| {
            format!("0 3 3 {} 7 1 0 0 {inode}\n", if *inode < 10 { "05ba" } else { "0003" })
        };
        Ok(inodes.iter().map(line).collect())
    }

    #[test]
    fn a_mark_that_a_closing_socket_hides_is_found() {
        // 10 closes and hides 1. Then 11 closes and hides 2.
        let mut readings = [&[10, 11, 2][..], &[1, 11], &[1, 2], &[1, 2, 12]].into_iter();
        let sockets = list_all(|| table(readings.next().unwrap())).unwrap();
        assert_eq!(marks(&sockets, 7), 2);
    }

    #[test]
    fn a_table_that_never_settles_or_cannot_be_read_is_an_error() {
        let mut inodes = 10..10 + MOST_READINGS;
        let error = list_all(|| table(&[inodes.next().unwrap(), 1])).unwrap_err();
        assert!(error.to_string().contains("keep closing"));
        let error = list_all(|| Err(io::ErrorKind::NotFound.into())).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::NotFound);
    }
}
