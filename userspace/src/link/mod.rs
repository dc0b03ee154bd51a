//! Link protection: sealing and opening Ethernet frames in the framing of IEEE 802.1AE.
//!
//! The workers share one [`Keyring`], which key agreement fills. The format is specified in
//! `docs/link-protocol.md`.

mod cipher;
mod freshness;
mod key;
mod keyring;
mod replay;
#[cfg(test)]
mod tests;

use sha2::{Digest, Sha256};

pub use cipher::{Gcm, KeyBytes};
pub use freshness::Mark;
pub use key::{ReceiveKey, SendKey};
pub use keyring::{Keyring, Opened};
pub use replay::Window;

use crate::wire::mac::Mac;
use crate::wire::macsec::{ICV_LEN, SECTAG_LEN, Sci};

/// The most bytes that sealing adds to a frame.
pub const OVERHEAD: usize = MAX_CLEAR_TAGS * VLAN_TAG_LEN + SECTAG_LEN + ICV_LEN;

baywall_common::reasons! {
    /// Why a frame could not be sealed or opened.
    Reason {
        NoKey = "link.no_key": "it must be sealed, and no peer holds this appliance's key yet",
        UnknownKey = "link.unknown_key": "it is sealed with a key that its sender has not handed over, or has retired",
        BadTag = "link.bad_tag": "its ICV is wrong: it was forged, altered or sealed with an old key",
        Replayed = "link.replayed": "the same sealed frame has been accepted before",
        TooLate = "link.too_late": "it was sealed too long ago, or its sender's heartbeats have stopped",
        WrongMode = "link.wrong_mode": "it is not sealed in the way that its rule's protect asks for",
        WrongPeer = "link.wrong_peer": "it was sealed by another peer than its rule names",
    }
}

/// The locally administered unicast address by which peers know the appliance with this name.
pub fn address_of(name: &str) -> Mac {
    let hash = Sha256::new().chain_update("baywall 1 address ").chain_update(name).finalize();
    Mac([hash[0] & 0xfc | 0x02, hash[1], hash[2], hash[3], hash[4], hash[5]])
}

/// The secure channel of the appliance with this address: port 1.
pub fn sci_of(Mac([a, b, c, d, e, f]): Mac) -> Sci {
    [a, b, c, d, e, f, 0, 1]
}

/// The destination and source addresses.
const ADDRESSES_LEN: usize = 12;
const VLAN_TAG_LEN: usize = 4;
const MAX_CLEAR_TAGS: usize = 2;
