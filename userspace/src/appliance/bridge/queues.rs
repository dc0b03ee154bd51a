//! How many of the ports' queues are served, and the AF_XDP sockets on them.

use anyhow::{Context, Result, ensure};
use baywall_common::tables::MAX_QUEUES;

use crate::io::ethtool;
use crate::io::netlink::Hook;
use crate::io::xsk::Queue;
use crate::policy::Ports;

/// The ring of each lane on queue 0, where NICs put all that is not IP. It holds a stream's whole
/// burst of GOOSE, or 40 ms of 20 SV streams.
const FIRST_QUEUE: [u32; 3] = [4096, 4096, 1024];
const OTHER_QUEUES: [u32; 3] = [512, 512, 512];

/// A worker receives from and sends to the queue of its own number on both ports.
pub fn count(ports: &Ports) -> Result<u32> {
    let names = [&ports.inside, &ports.outside];
    let counts = names.map(|name| ethtool::receive_queues(name));
    let count = counts[0].min(counts[1]).min(MAX_QUEUES);
    for (name, has) in names.into_iter().zip(counts) {
        ensure!(
            has == count,
            "{name} has {has} receive queues, and only {count} can be served; run `ethtool -L {name} combined {count}`"
        );
    }
    Ok(count)
}

/// Call it once XDP is attached. It counts again, since a driver may rebuild its queues for XDP.
pub fn open(ports: &Ports, indexes: [u32; 2], hook: Hook) -> Result<Vec<[Queue; 2]>> {
    let (names, count) = ([&ports.inside, &ports.outside], count(ports)?);
    let open = |port: usize, queue: u32| {
        let lanes = if queue == 0 { FIRST_QUEUE } else { OTHER_QUEUES };
        Queue::open(indexes[port], queue, lanes, hook)
            .with_context(|| format!("cannot open AF_XDP on queue {queue} of {}", names[port]))
    };
    (0..count).map(|queue| Ok([open(0, queue)?, open(1, queue)?])).collect()
}
