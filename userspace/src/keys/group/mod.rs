//! Key agreement among the appliances on one LAN.
//!
//! Multicast has no single receiver, so each appliance seals with a key of its own and hands it to
//! every peer in the heartbeats of a pairwise session.

mod channel;
mod frame;
pub(super) mod heartbeat;
mod held;
mod own;
mod peer;
mod probe;
mod status;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use baywall_common::{Cause, Nanos, Reason as Fast};

use self::frame::KeyFrame;
use self::own::OwnKeys;
use self::peer::{HEARTBEAT_EVERY, Peer};
pub use self::status::PeerStatus;
use super::{Entropy, PeerKeys, crypto};
use crate::link::{Keyring, address_of};
use crate::policy::{LinkSettings, Policy};
use crate::wire::mac::Mac;

/// Keeps a [`Keyring`] filled.
pub struct Group {
    local: Local,
    own: OwnKeys,
    /// In the policy's order.
    peers: Vec<Peer>,
}

/// What the caller is to send and log. Calls only add to it.
#[derive(Debug, Default)]
pub struct Output {
    /// Whole Ethernet frames for the outside port.
    pub frames: Vec<Vec<u8>>,
    pub notes: Vec<Note>,
}

/// A change in a peer's state.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Note {
    pub event: &'static str,
    pub peer: String,
    pub message: String,
}

/// This appliance, as each conversation with a peer needs it.
struct Local {
    name: String,
    address: Mac,
    link: LinkSettings,
    probe_len: Option<usize>,
    keyring: Arc<Keyring>,
    entropy: Box<dyn Entropy + Send>,
}

impl Group {
    /// `shared` has the keys of `policy.peers`, in order. `probe_len` is the length of the longest
    /// sealed frame, which the path to each peer is tested with; `None` if nothing is sealed.
    pub fn new(
        policy: &Policy,
        shared: Vec<PeerKeys>,
        keyring: Arc<Keyring>,
        entropy: Box<dyn Entropy + Send>,
        probe_len: Option<usize>,
        now: Nanos,
    ) -> Self {
        let mut local = Local {
            name: policy.name.clone(),
            address: address_of(&policy.name),
            link: policy.link.clone(),
            probe_len: None,
            keyring,
            entropy,
        };
        let mut group = Group { own: OwnKeys::new(&mut local, now), local, peers: Vec::new() };
        group.reconfigure(policy, shared, probe_len, now);
        group
    }

    /// Takes a new policy of the same name. Sessions with the peers that remain carry on. Call
    /// [`Self::poll`] next.
    pub fn reconfigure(
        &mut self,
        policy: &Policy,
        shared: Vec<PeerKeys>,
        probe_len: Option<usize>,
        now: Nanos,
    ) {
        let local = &mut self.local;
        let mut roll = local.link.cipher != policy.link.cipher;
        local.link = policy.link.clone();
        let probe_len = probe_len.map(|len| len.min(u16::MAX.into()));
        if std::mem::replace(&mut local.probe_len, probe_len) != probe_len {
            self.peers.iter_mut().for_each(|peer| peer.probe.restart());
        }
        let mut former = std::mem::take(&mut self.peers);
        for (entry, keys) in policy.peers.iter().zip(shared) {
            self.peers.push(match former.iter().position(|peer| peer.name == entry.name) {
                Some(index) => {
                    let mut peer = former.swap_remove(index);
                    roll |= peer.pairing.set_keys(keys);
                    peer
                }
                None => Peer::new(&entry.name, keys, local, now),
            });
        }
        if !former.is_empty() {
            former.iter().for_each(|peer| local.keyring.forget(peer.address));
            self.own.revoke(local, now);
        } else if roll {
            self.own.roll(local, now);
        }
    }

    /// Takes a key agreement frame from the outside port. Call [`Self::poll`] after each batch.
    pub fn receive(&mut self, frame: &[u8], now: Nanos, out: &mut Output) -> Result<(), Cause> {
        let frame = KeyFrame::parse(frame)?;
        if frame.destination != self.local.address {
            return Err(Fast::NotForUs.into());
        }
        let peer = self.peers.iter_mut().find(|peer| peer.address == frame.source);
        Ok(peer.ok_or(Fast::UnknownSender)?.receive(
            &frame,
            &mut self.own,
            &mut self.local,
            now,
            out,
        )?)
    }

    /// Does what is due, and returns when to call again.
    pub fn poll(&mut self, now: Nanos, out: &mut Output) -> Nanos {
        let receipts = self.peers.iter().filter(|peer| peer.is_live(now)).map(|peer| &peer.receipt);
        // The packet number and the peers' conditions change without an event.
        let mut deadline = self.own.poll(receipts, &mut self.local, now).min(now + HEARTBEAT_EVERY);
        for peer in &mut self.peers {
            deadline = deadline.min(peer.poll(&self.own, &mut self.local, now, out));
            out.notes.extend(peer.note(&self.own, &self.local, now));
        }
        deadline
    }

    /// Whether every peer holds our key and we hold theirs.
    pub fn ready(&self, now: Nanos) -> bool {
        self.peers.iter().all(|peer| peer.is_ready(&self.own, now))
    }

    pub fn status(&self, now: Nanos) -> Vec<PeerStatus> {
        self.peers.iter().map(|peer| peer.status(&self.own, &self.local, now)).collect()
    }
}
