//! A conversation that is only watched: its stages judge, and what they send goes nowhere.

use baywall_common::{Nanos, SECOND};

use super::follow::{Follower, Piece, Sink};
use super::{IDLE, Reason, Stages, Unit, run_timers};
use crate::record::{Detail, Record};
use crate::stage::{End, Flow, NEVER, Turn};

/// A connection that has closed is kept for this long, to know its retransmissions.
const AFTER_CLOSE: Nanos = 10 * SECOND;
/// What may wait behind holes in all conversations together.
const MAX_WAITING: usize = 16 << 20;

pub struct Observed {
    pub tap: Tap,
    /// There are none until there is something to judge.
    pub audience: Option<Audience>,
}

/// Turns segments or datagrams into pieces.
pub struct Tap {
    /// For TCP.
    follower: Option<Follower>,
    heard: Nanos,
}

/// The stages that hear those pieces.
pub struct Audience {
    pub flow: Flow,
    pub stages: Stages,
}

impl Observed {
    pub fn new(is_tcp: bool, now: Nanos) -> Observed {
        Observed { tap: Tap::new(is_tcp, now), audience: None }
    }

    pub fn start(&mut self, flow: Flow, stages: Stages) {
        self.audience = Some(Audience { flow, stages });
    }

    /// `waiting` is the memory behind holes, summed over all conversations.
    pub fn receive(
        &mut self,
        from: End,
        unit: &Unit<'_>,
        waiting: &mut usize,
        now: Nanos,
        record: &mut Record,
    ) {
        self.tap.take(from, unit, waiting, now, &mut |from, piece| {
            self.audience.iter_mut().for_each(|audience| audience.hear(from, piece, now, record));
        });
    }

    /// Runs the stages' timers, and says when to call again. Nothing means that it is over.
    pub fn advance(&mut self, now: Nanos, record: &mut Record) -> Option<Nanos> {
        let due = self.audience.as_mut().map_or(NEVER, |audience| {
            run_timers(&mut audience.stages, &mut Turn::new(now, record))
        });
        Some(self.tap.expiry()).filter(|&expiry| expiry > now).map(|expiry| expiry.min(due))
    }

    pub fn close(mut self, waiting: &mut usize, now: Nanos, record: &mut Record) {
        if let Some(mut audience) = self.audience {
            self.tap.flush(waiting, &mut |from, piece| audience.hear(from, piece, now, record));
            audience.stages.close(now, record);
        }
    }
}

impl Tap {
    pub fn new(is_tcp: bool, now: Nanos) -> Tap {
        Tap { follower: is_tcp.then(Follower::default), heard: now }
    }

    pub fn take(
        &mut self,
        from: End,
        unit: &Unit<'_>,
        waiting: &mut usize,
        now: Nanos,
        sink: &mut Sink<'_>,
    ) {
        self.heard = now;
        let Some(follower) = &mut self.follower else {
            sink(from, Piece::Bytes(unit.payload));
            return sink(from, Piece::Break);
        };
        *waiting -= follower.waiting();
        follower.take(from, unit, sink);
        if *waiting + follower.waiting() > MAX_WAITING {
            follower.flush(sink);
        }
        *waiting += follower.waiting();
    }

    pub fn flush(&mut self, waiting: &mut usize, sink: &mut Sink<'_>) {
        if let Some(follower) = &mut self.follower {
            *waiting -= follower.waiting();
            follower.flush(sink);
        }
    }

    /// True if this segment opens another connection between the same ports.
    #[inline]
    pub fn is_replaced_by(&self, from: End, unit: &Unit<'_>) -> bool {
        self.follower.as_ref().is_some_and(|follower| follower.is_replaced_by(from, unit))
    }

    #[inline]
    pub fn expiry(&self) -> Nanos {
        let has_ended = self.follower.as_ref().is_some_and(Follower::has_ended);
        self.heard.saturating_add(if has_ended { AFTER_CLOSE } else { IDLE })
    }
}

impl Audience {
    pub fn hear(&mut self, from: End, piece: Piece<'_>, now: Nanos, record: &mut Record) {
        if let Piece::Lost(count) = piece {
            let Flow { client, server, .. } = self.flow;
            let (sender, receiver) =
                if from == End::Client { (client, server) } else { (server, client) };
            record.alert(Reason::Gap, now, || {
                Detail::new(format!("{count} bytes for {receiver} were never seen")).source(sender)
            });
        }
        let turn = &mut Turn::new(now, record);
        run_timers(&mut self.stages, turn);
        match piece {
            Piece::Bytes(bytes) => self.stages.receive(from, bytes.to_vec(), turn),
            Piece::Break | Piece::Lost(_) => self.stages.gap(from, turn),
        }
    }
}
