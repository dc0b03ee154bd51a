//! TCP and UDP: what turns packets into the messages that stages judge, and back.
//!
//! | | Enforcing | Monitor mode and captures |
//! |---|---|---|
//! | TCP | [`Splice`] | [`Observed`] |
//! | UDP | [`Relay`] | [`Observed`] |
//!
//! `docs/transport.md` describes what the devices see.

mod envelope;
mod follow;
mod fragments;
mod observed;
mod packet;
mod relay;
mod splice;
mod survey;
mod table;
#[cfg(any(test, feature = "internals"))]
pub mod testing;
#[cfg(test)]
mod tests;
mod wire;

use baywall_common::{Nanos, SECOND};

pub use self::fragments::Fragments;
pub use self::observed::Observed;
pub use self::packet::{Packet, Unit};
pub use self::relay::Relay;
pub use self::splice::{Ending, Splice, answer_late, refuse, reset_both};
pub use self::survey::Survey;
pub use self::table::{Key, Table};
pub use self::wire::{Buffers, Emit, Wire};
use crate::stage::{Stage, Turn};

/// The stages of one conversation.
pub type Stages = Box<dyn Stage<Vec<u8>>>;

/// A UDP conversation or a followed connection is forgotten after this much silence.
const IDLE: Nanos = 15 * 60 * SECOND;

baywall_common::reasons! {
    /// What TCP and UDP deny, or raise an alert for.
    Reason {
        Checksum = "ip.bad_checksum": "its IPv4, TCP or UDP checksum is wrong",
        SourceRoute = "ip.source_route": "it carries a source route, so its destination is not the one that was judged",
        BadFragment = "ip.bad_fragment": "it overlaps or contradicts another fragment of its datagram, or makes it too long",
        Incomplete = "ip.incomplete_datagram": "the rest of a fragmented datagram did not come in time",
        Hsr = "tcp.hsr_tag": "a connection with HSR tags cannot be spliced: the appliance belongs behind the RedBox",
        NoConnection = "tcp.no_connection": "its connection did not begin through this appliance, and is reset",
        ConnectionLimit = "tcp.connection_limit": "too many connections are open, in all or between these two hosts",
        HalfOpenLimit = "tcp.half_open_limit": "too many handshakes are under way, so the oldest of the busiest two hosts was given up",
        Backlog = "tcp.backlog": "too much was waiting for a device that does not read, so its connection was reset",
        Timeout = "tcp.timeout": "a device stopped answering, or never finished its handshake",
        Undelivered = "tcp.undelivered": "a connection ended before a device had acknowledged all that was sent to it",
        Gap = "tcp.gap": "part of a followed connection was never seen, so it was not judged",
        ConversationLimit = "udp.conversation_limit": "too many conversations are unanswered, so the oldest of the busiest two hosts was forgotten",
    }
}

/// Runs the timers that are due, and says when the next is.
#[inline]
fn run_timers(stages: &mut Stages, turn: &mut Turn<'_, Vec<u8>>) -> Nanos {
    /// One stage's turn can make another's due, but none may spin.
    const MAX_ROUNDS: usize = 4;
    let mut due = stages.deadline();
    for _ in 0..MAX_ROUNDS {
        if due > turn.now {
            break;
        }
        stages.poll(turn);
        due = stages.deadline();
    }
    due
}
