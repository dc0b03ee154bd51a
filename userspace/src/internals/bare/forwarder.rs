//! The product's AF_XDP sockets with no work between them: receive a batch, copy it, send it.
//!
//! It rests and takes its priority as a worker does, but does not follow its frames to their CPU.

use std::os::fd::AsRawFd;
use std::thread;

use anyhow::Result;
use baywall_common::MILLISECOND;
use baywall_common::tables::Lane;

use crate::appliance::pace::{Load, Pace, RETRY, Rest, Work};
use crate::appliance::placement::Placement;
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
    let (mut pace, mut placement) = (Pace::default(), Placement::settle(&[], None, 0)?);
    while !input.is_finished() {
        let woken = sys::now();
        let frames = carry(&mut one, &mut other) + carry(&mut other, &mut one);
        let is_flushed = one.transmitter.flush() & other.transmitter.flush();
        let time = if frames > 0 { sys::now() - woken } else { 0 };
        let load = pace.note(woken, Work { frames: frames.into(), trips: 0, time });
        placement.suit(if spin { Load::Bulk } else { load });
        if frames > 0 {
            continue;
        }
        if spin || pace.rest(woken) == Rest::Spin {
            thread::yield_now();
        } else {
            sys::poll(&mut sockets, if is_flushed { 50 * MILLISECOND } else { RETRY });
        }
    }
    Ok(())
}

/// Returns how many frames it took.
fn carry(from: &mut Queue, to: &mut Queue) -> u32 {
    from.receiver.receive(LANE, BATCH, |frame| {
        // A frame that finds no room is lost, which the far end's count shows.
        let _ = to.transmitter.send(|buffer| {
            buffer[..frame.len()].copy_from_slice(frame);
            Ok(frame.len())
        });
    })
}
