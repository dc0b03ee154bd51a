//! A player on a thread of its own, fed in batches.

use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::{self, JoinHandle};
use std::{hint, io, panic};

use baywall_common::Nanos;

use super::player::{Player, Step};

/// The bytes and the steps at which a batch is sent. It then still fits a core's cache.
const BYTES: usize = 128 << 10;
const STEPS: usize = 2048;
/// The batches that may wait. Reading stops while there are more.
const WAITING: usize = 8;
const CACHE_LINE: usize = 64;

pub struct Aside {
    batch: Batch,
    full: SyncSender<Batch>,
    empty: Receiver<Batch>,
    thread: JoinHandle<Player>,
}

#[derive(Default)]
struct Batch {
    /// Each with its time, and the length of its frame.
    steps: Vec<(Step, Nanos, usize)>,
    frames: Vec<u8>,
}

impl Aside {
    pub fn start(mut player: Player) -> io::Result<Aside> {
        let ((full, to_play), (played, empty)) =
            (mpsc::sync_channel::<Batch>(WAITING), mpsc::channel());
        let thread = thread::Builder::new().name("streams".into()).spawn(move || {
            for mut batch in to_play {
                batch.play(&mut player);
                played.send(batch).ok();
            }
            player
        })?;
        Ok(Aside { batch: Batch::default(), full, empty, thread })
    }

    #[inline]
    pub fn push(&mut self, step: Step, frame: &[u8], now: Nanos) {
        self.batch.steps.push((step, now, frame.len()));
        self.batch.frames.extend_from_slice(frame);
        if self.batch.frames.len() >= BYTES || self.batch.steps.len() >= STEPS {
            self.send();
        }
    }

    /// Waits until everything has been played.
    pub fn finish(self) -> Player {
        let Aside { batch, full, thread, .. } = self;
        full.send(batch).ok();
        drop(full);
        thread.join().unwrap_or_else(|payload| panic::resume_unwind(payload))
    }

    /// Sends a copy. Filled a frame at a time, memory that the other core has read would make this
    /// one wait for every line.
    fn send(&mut self) {
        let mut copy = self.empty.try_recv().unwrap_or_default();
        copy.steps.append(&mut self.batch.steps);
        copy.frames.append(&mut self.batch.frames);
        // If the thread has gone, `finish` says why.
        self.full.send(copy).ok();
    }
}

impl Batch {
    /// Leaves it empty.
    fn play(&mut self, player: &mut Player) {
        // Another core wrote them. Fetched all at once, the waits for them overlap.
        hint::black_box(self.frames.iter().step_by(CACHE_LINE).max());
        let mut rest = &self.frames[..];
        for (step, now, length) in self.steps.drain(..) {
            let frame;
            (frame, rest) = rest.split_at(length);
            player.take(step, frame, now);
        }
        self.frames.clear();
    }
}
