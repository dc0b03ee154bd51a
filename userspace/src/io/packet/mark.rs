//! The sign that a process is using an interface.

use std::collections::HashSet;
use std::{fs, io};

use super::PacketSocket;

/// Too low for an EtherType, and none of the kernel's pseudo-protocols, so no frame has it.
/// Every release must use the same one.
const PROTOCOL: u16 = 0x05ba;
const SOCKETS: &str = "/proc/thread-self/net/packet";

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
        let table = fs::read_to_string(SOCKETS)
            .map_err(|error| io::Error::new(error.kind(), format!("{SOCKETS}: {error}")))?;
        match marks(&table, ifindex) {
            0 => Err(io::Error::other(format!("{SOCKETS} does not list baywall's own socket"))),
            1 => Ok(Some(Mark { _socket: socket })),
            _ => Ok(None),
        }
    }
}

/// Counts inodes, since a table that changes while it is read can repeat a line.
fn marks(table: &str, ifindex: u32) -> usize {
    let wanted = [format!("{PROTOCOL:04x}"), ifindex.to_string()];
    let inodes = table.lines().filter_map(|line| {
        // sk RefCnt Type Proto Iface R Rmem User Inode
        let columns: Vec<&str> = line.split_whitespace().collect();
        columns.get(8).copied().filter(|_| columns[3..5] == wanted)
    });
    inodes.collect::<HashSet<_>>().len()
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
        assert_eq!([7, 70, 8].map(|ifindex| marks(table, ifindex)), [1, 2, 0]);
    }
}
