//! Key agreement, in three layers. The first two know nothing of Ethernet.
//!
//! 1. [`eke`]: the six steps that turn a shared key into a session secret.
//! 2. [`pairing`]: when to run them, with retransmission and recovery from restarts.
//! 3. [`Group`]: a session with each peer on a LAN, over which every sender hands out its own key.
//!
//! The messages are specified in `docs/link-protocol.md`.

mod crypto;
pub mod eke;
mod group;
pub mod pairing;
mod shared;
#[cfg(any(test, feature = "internals"))]
pub mod testing;
#[cfg(test)]
mod tests;

pub use crypto::{Entropy, random};
pub use group::{Group, Output, PeerStatus};
pub use shared::{PeerKeys, SharedKey};

baywall_common::reasons! {
    /// Why a key agreement message was refused.
    Reason {
        Malformed = "keys.malformed": "the key agreement message is cut short or of no known kind",
        Version = "keys.unknown_version": "the key agreement message is of a version that this appliance does not speak",
        WrongKey = "keys.wrong_key": "the handshake message was not made with the key shared with this peer",
        Stale = "keys.stale": "it belongs to no current handshake or session: late, repeated or forged",
    }
}
