//! What the policy says of one authenticated link, and the update keys that follow from it.

use std::hash::{Hash, Hasher};

use baywall_common::{Nanos, SECOND};

use super::crypto::Key;
use super::objects::VERSION;
use crate::dnp3::Fragment;
use crate::keys::{PeerKeys, SharedKey};
use crate::policy::{Authenticate, Broadcast, Dnp3, MacAlgorithm, Station, Transport};
use crate::record::Detail;

pub struct Terms {
    pub link: Dnp3,
    /// For when this appliance stands at the master: from the shared key, then any previous one.
    pub signing: Vec<UpdateKey>,
    /// The same, for when it stands at the outstation.
    pub verifying: Vec<UpdateKey>,
}

/// The paper's UpK.
#[derive(Clone, PartialEq, Hash)]
pub struct UpdateKey {
    pub wrap: Key,
    pub tag: Key,
}

/// What makes a link the same one after a reload.
pub type LinkId = (Station, Station, u16, Transport);

/// Links that agree in this share a chain. The transport counts, so that a broadcast cannot be
/// carried over to another transport of the same outstation.
pub type Audience = (Station, Transport, u16, Broadcast, MacAlgorithm);

impl Terms {
    pub fn new(link: &Dnp3, own_name: &str, peer_name: &str, keys: &PeerKeys) -> Terms {
        let derive = |names| keys.iter().map(|key| UpdateKey::new(key, link, names)).collect();
        Terms {
            link: link.clone(),
            signing: derive([own_name, peer_name]),
            verifying: derive([peer_name, own_name]),
        }
    }

    pub fn id(&self) -> LinkId {
        id_of(&self.link)
    }

    pub fn user(&self) -> u16 {
        self.link.auth.user
    }

    pub fn mac(&self) -> MacAlgorithm {
        self.link.auth.mac
    }

    pub fn audience(&self) -> Option<Audience> {
        let link = &self.link;
        let audience = (link.master, link.transport, self.user(), link.broadcast, self.mac());
        link.authenticates_broadcasts().then_some(audience)
    }

    /// What both appliances must agree on. It travels with the wrapped keys.
    pub fn summary(&self) -> [u8; 4] {
        let unicast = match self.link.authenticate {
            Authenticate::None => 0,
            Authenticate::Challenge => 1,
            Authenticate::Aggressive => 2,
        };
        let broadcast = match self.link.broadcast {
            Broadcast::Deny | Broadcast::Allow => 0,
            Broadcast::Sab => 1,
            Broadcast::Signed => 2,
        };
        [VERSION, unicast, broadcast, self.mac().code()]
    }

    /// How long the signer uses keys that it has not managed to change.
    pub fn signing_life(&self) -> Nanos {
        2 * self.link.auth.key_change_every
    }

    /// In seconds. It outlasts the signer's use, so that nothing on its way is refused.
    pub fn verifying_life(&self) -> u32 {
        u32::try_from(self.signing_life() / SECOND + 10).unwrap_or(u32::MAX)
    }

    pub fn joins(&self, master: u16, outstation: u16) -> bool {
        (self.link.master.address, self.link.outstation.address) == (master, outstation)
    }

    /// Whether this link authenticates the broadcasts of that master.
    pub fn hears(&self, master: u16) -> bool {
        self.link.master.address == master && self.link.authenticates_broadcasts()
    }

    pub fn request(&self, bytes: Vec<u8>) -> Fragment {
        Fragment::new(self.link.master.address, self.link.outstation.address, bytes)
    }

    pub fn response(&self, bytes: Vec<u8>) -> Fragment {
        Fragment::new(self.link.outstation.address, self.link.master.address, bytes)
    }

    pub fn detail(&self, message: impl Into<String>) -> Detail {
        Detail::new(message).rule(&self.link.name)
    }
}

impl Hash for Terms {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id().hash(state);
    }
}

pub fn id_of(link: &Dnp3) -> LinkId {
    (link.master, link.outstation, link.port, link.transport)
}

impl UpdateKey {
    /// Bound to the direction and the link, so that no message can be reflected or carried to
    /// another outstation. No name holds a line feed.
    fn new(shared: &SharedKey, link: &Dnp3, [signer, verifier]: [&str; 2]) -> UpdateKey {
        let (master, outstation) = (link.master, link.outstation);
        let transport = if link.transport == Transport::Tcp { "tcp" } else { "udp" };
        let place = match link.auth.association {
            Some(number) => format!("association {number}"),
            None => format!("{transport} {} {} {}", master.ip, outstation.ip, link.port),
        };
        let stations = format!("{} {} {}", master.address, outstation.address, link.auth.user);
        let derive = |purpose: &str| {
            let info = ["baywall 1 dnp3 update key", purpose, signer, verifier, &stations, &place];
            Key(shared.derive(&[info.join("\n").as_bytes()]))
        };
        UpdateKey { wrap: derive("wrap"), tag: derive("tag") }
    }
}
