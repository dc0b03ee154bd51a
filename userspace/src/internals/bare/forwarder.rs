//! The product's AF_XDP sockets with no work between them: receive a batch, copy it, send it.

use std::os::fd::AsRawFd;
use std::thread;

use anyhow::Result;
use baywall_common::MILLISECOND;
use baywall_common::tables::Lane;

use crate::io::bare::Target;
use crate::io::netlink::Hook;
use crate::io::sys;
use crate::io::xsk::Queue;

/// The one lane in use.
const LANE: Lane = Lane::Goose;
const RING: u32 = 2048;
const BATCH: u32 = 32;

pub fn run(ports: [u32; 2], spin: bool) -> Result<()> {
    let open = |port| -> Result<_> {
        let queue = Queue::open(
            port,
            0,
            Lane::ALL.map(|lane| if lane == LANE { RING } else { 1 }),
            Hook::Native,
        )?;
        let socket = queue.receiver.socket(LANE).as_raw_fd() as u32;
        Ok((queue, super::join(port, Target::Socket, socket)?))
    };
    let [(mut one, _first), (mut other, _second)] = [open(ports[0])?, open(ports[1])?];
    let mut sockets = [&one, &other].map(|queue| sys::readable(queue.receiver.socket(LANE)));
    let input = thread::spawn(super::serve);
    while !input.is_finished() {
        if carry(&mut one, &mut other) | carry(&mut other, &mut one) {
            continue;
        }
        match spin {
            // Two of these and a generator may have to share two cores.
            true => thread::yield_now(),
            false => sys::poll(&mut sockets, 50 * MILLISECOND),
        }
    }
    Ok(())
}

/// Returns whether there was anything to do.
fn carry(from: &mut Queue, to: &mut Queue) -> bool {
    let count = from.receiver.receive(LANE, BATCH, |frame| {
        // A frame that finds no room is lost, which the far end's count shows.
        let _ = to.transmitter.send(|buffer| {
            buffer[..frame.len()].copy_from_slice(frame);
            Ok(frame.len())
        });
    });
    !to.transmitter.flush() || count > 0
}
