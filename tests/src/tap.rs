//! Sending and collecting raw frames.

use std::thread;
use std::time::{Duration, Instant};

use crate::frames::{self, Frame, hex};
use crate::net::Interface;
use crate::sys::PacketSocket;
use crate::wait::{PATIENCE, poll};

/// A raw socket on an interface. It keeps every frame that arrives after it was opened, except key
/// agreement, which goes on at times of its own.
pub struct Tap {
    socket: PacketSocket,
    place: String,
    keeps: fn(&[u8]) -> bool,
}

impl Tap {
    pub(crate) fn open(interface: &Interface) -> Tap {
        let ifindex = interface.details()["ifindex"].as_i64().expect("an interface has an index");
        let socket = interface.namespace.enter(|| PacketSocket::open(ifindex as i32));
        Tap {
            socket: socket.expect("a packet socket opens"),
            place: interface.to_string(),
            keeps: |frame| frames::ethertype(frame) != Some(frames::KEYS),
        }
    }

    /// Chooses which frames it keeps. `|_| true` includes key agreement.
    pub fn keeping(self, keeps: fn(&[u8]) -> bool) -> Tap {
        Tap { keeps, ..self }
    }

    #[track_caller]
    pub fn send(&self, frame: &[u8]) {
        let sent = poll(PATIENCE, || match self.socket.send(frame) {
            Ok(()) => true,
            // The far end's ring is full, and the frame has not left.
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => false,
            Err(error) => panic!("cannot send {} bytes on {}: {error}", frame.len(), self.place),
        });
        assert!(sent, "the far end of {} does not take {} bytes", self.place, frame.len());
    }

    /// Sends as fast as it can.
    #[track_caller]
    pub fn send_all(&self, frames: &[Frame]) {
        for frame in frames {
            self.send(frame);
        }
    }

    /// Sends `rate` frames a second. It makes up for a short stall but not for a long one, since no
    /// publisher sends such a burst.
    #[track_caller]
    pub fn send_paced(&self, frames: &[Frame], rate: u32) {
        let mut due = Instant::now();
        for frame in frames {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            self.send(frame);
            due =
                due.max(Instant::now() - Duration::from_millis(10)) + Duration::from_secs(1) / rate;
        }
    }

    /// Waits for the next frame.
    #[track_caller]
    pub fn receive(&self) -> Frame {
        self.collect(1).remove(0)
    }

    /// Waits for the next `count` frames.
    #[track_caller]
    pub fn collect(&self, count: usize) -> Vec<Frame> {
        let frames: Vec<Frame> = (0..count).map_while(|_| self.next(PATIENCE)).collect();
        assert_eq!(frames.len(), count, "frames that arrived at {}", self.place);
        frames
    }

    /// The frames that have arrived and not been taken.
    pub fn drain(&self) -> Vec<Frame> {
        std::iter::from_fn(|| self.next(Duration::ZERO)).collect()
    }

    /// Demands that the next frames are these, byte for byte and in order.
    #[track_caller]
    pub fn expect(&self, frames: &[Frame]) {
        for (index, expected) in frames.iter().enumerate() {
            let arrived = self.next(PATIENCE);
            assert!(
                arrived.as_ref() == Some(expected),
                "frame {} of {} at {}\nexpected {}\n arrived {}",
                index + 1,
                frames.len(),
                self.place,
                hex(expected),
                arrived.map_or("nothing".to_owned(), |frame| hex(&frame)),
            );
        }
    }

    /// Demands that nothing has arrived. To prove a drop, first wait for its counter.
    #[track_caller]
    pub fn expect_nothing(&self) {
        if let Some(frame) = self.next(Duration::ZERO) {
            panic!("a frame arrived at {}: {}", self.place, hex(&frame));
        }
    }

    /// Sends each frame, and demands that it is the next to arrive at `far`, byte for byte.
    #[track_caller]
    pub fn cross(&self, far: &Tap, frames: &[Frame]) {
        for frame in frames.chunks(1) {
            self.send_all(frame);
            far.expect(frame);
        }
    }

    fn next(&self, limit: Duration) -> Option<Frame> {
        let deadline = Instant::now() + limit;
        loop {
            let left = deadline.saturating_duration_since(Instant::now());
            match self.socket.receive(left).expect("the packet socket reads") {
                Some(frame) if (self.keeps)(&frame) => return Some(frame),
                None if left.is_zero() => return None,
                _ => {}
            }
        }
    }
}
