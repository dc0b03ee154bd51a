//! SAB's hash chain and broadcast message (figure 3, steps 1 and 10 to 14), and the signed variant.

use std::sync::Arc;

use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use zeroize::Zeroizing;

use super::crypto::{self, Key, Nonce, Value};
use super::objects::{Envelope, Reader, VERSION};
use crate::dnp3::Fragment;
use crate::keys::{Entropy, random};
use crate::policy::{Broadcast, Dnp3, MacAlgorithm};

/// A verifier follows a chain past this many missed broadcasts.
pub const MAX_MISSED: u32 = 255;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Scheme {
    Sab(MacAlgorithm),
    /// The index is only a counter, and there are no chain values.
    Signed,
}

/// A place in a master's broadcasts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Position {
    /// Random at each start of the signer.
    pub run: u32,
    /// Counts up through the chains of a run.
    pub chain: u32,
    /// Counts down along a chain.
    pub index: u32,
}

/// What verifies the broadcasts after a position: the paper's Sk', S_stored and N_stored.
#[derive(Clone, Hash)]
pub struct Anchor {
    pub position: Position,
    /// The group key, or the public key.
    pub key: Key,
    pub value: Value,
}

/// The signer's side of one chain.
#[derive(Clone)]
pub struct Chain {
    /// Of the latest broadcast.
    pub position: Position,
    secret: Key,
    public: Key,
    /// S_1 to S_n.
    values: Arc<Zeroizing<Vec<Value>>>,
}

/// All that it takes to sign one broadcast.
#[derive(Clone, Hash)]
pub struct Ticket {
    pub position: Position,
    pub secret: Key,
    pub value: Value,
}

/// A received broadcast, not yet verified.
pub struct Claim<'a> {
    pub position: Position,
    pub value: Value,
    pub request: Vec<u8>,
    scheme: Scheme,
    addresses: [u8; 4],
    covered: &'a [u8],
    tag: &'a [u8],
}

impl Scheme {
    pub fn of(link: &Dnp3) -> Scheme {
        match link.broadcast {
            Broadcast::Signed => Scheme::Signed,
            _ => Scheme::Sab(link.auth.mac),
        }
    }

    /// The size of a broadcast's g120v9: version, run, chain, any chain value, and the tag.
    pub const fn proof_len(self) -> usize {
        let head = 1 + 2 * size_of::<u32>();
        match self {
            Scheme::Sab(mac) => head + size_of::<Value>() + mac.tag_len(),
            Scheme::Signed => head + Signature::BYTE_SIZE,
        }
    }

    /// Whether a verifier at `from` can check a broadcast at `to`.
    pub fn reaches(self, from: Position, to: Position) -> bool {
        to.is_on(from)
            && to.index < from.index
            && (self == Scheme::Signed || from.index - to.index - 1 <= MAX_MISSED)
    }
}

impl Position {
    pub fn is_on(self, other: Position) -> bool {
        (self.run, self.chain) == (other.run, other.chain)
    }

    /// Positions of different runs have no order.
    pub fn is_at_or_before(self, other: Position) -> bool {
        self.run == other.run && (self.chain, other.index) <= (other.chain, self.index)
    }
}

impl Anchor {
    /// With four bytes of padding, since key wrap takes multiples of eight.
    pub const LEN: usize = 80;

    pub fn write(&self, out: &mut Vec<u8>) {
        let Position { run, chain, index } = self.position;
        out.extend([run, chain, index, 0].into_iter().flat_map(u32::to_le_bytes));
        out.extend(self.key.0.iter().chain(&self.value));
    }

    pub fn read(reader: &mut Reader<'_>) -> Option<Anchor> {
        let position = Position { run: reader.u32()?, chain: reader.u32()?, index: reader.u32()? };
        let _padding = reader.u32()?;
        Some(Anchor { position, key: Key::new(reader.array()?), value: reader.array()? })
    }
}

impl Chain {
    pub fn new(scheme: Scheme, start: Position, entropy: &mut dyn Entropy) -> Chain {
        let secret = Key::random(entropy);
        let mut values = Zeroizing::new(Vec::new());
        let public = if scheme == Scheme::Signed {
            Key::new(SigningKey::from_bytes(&secret.0).verifying_key().to_bytes())
        } else {
            let mut value = random(entropy);
            values.extend((0..start.index).map(|_| {
                value = crypto::hash(&value);
                value
            }));
            secret.clone()
        };
        Chain { position: start, secret, public, values: Arc::new(values) }
    }

    /// Broadcasts that it can still sign.
    pub fn remaining(&self) -> u32 {
        self.position.index - 1
    }

    /// Verifies every broadcast to come, and none so far.
    pub fn anchor(&self) -> Anchor {
        Anchor { position: self.position, key: self.public.clone(), value: self.value() }
    }

    /// Something must remain.
    pub fn take(&mut self) -> Ticket {
        self.position.index -= 1;
        Ticket { position: self.position, secret: self.secret.clone(), value: self.value() }
    }

    fn value(&self) -> Value {
        self.values.get(self.position.index as usize - 1).copied().unwrap_or_default()
    }
}

impl std::hash::Hash for Chain {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        (self.position, &self.secret).hash(state);
    }
}

impl Ticket {
    /// The paper's BM. The tag also covers the link addresses and the application control byte.
    pub fn sign(&self, scheme: Scheme, user: u16, request: &Fragment) -> Fragment {
        let Position { run, chain, index } = self.position;
        let mut bytes = Envelope::begin(request.bytes(), index, user, scheme.proof_len());
        bytes.push(VERSION);
        bytes.extend_from_slice([run, chain].map(u32::to_le_bytes).as_flattened());
        let addresses = addresses(request);
        let tag = match scheme {
            Scheme::Sab(mac) => {
                bytes.extend_from_slice(&self.value);
                let nonce = Nonce { number: index, control: bytes[0] };
                self.secret.tag(mac, nonce, &[&addresses, &bytes])
            }
            Scheme::Signed => {
                let message = [&addresses[..], &bytes].concat();
                SigningKey::from_bytes(&self.secret.0).sign(&message).to_bytes().to_vec()
            }
        };
        bytes.extend_from_slice(&tag);
        Fragment::new(request.source, request.destination, bytes)
    }
}

impl<'a> Claim<'a> {
    pub fn parse(scheme: Scheme, fragment: &'a Fragment) -> Option<Claim<'a>> {
        let bytes = fragment.bytes();
        let envelope = Envelope::parse(bytes)?;
        let (request, proof) = envelope.open(scheme.proof_len())?;
        let mut proof = Reader(proof.strip_prefix(&[VERSION])?);
        let position = Position { run: proof.u32()?, chain: proof.u32()?, index: envelope.number };
        let value = if scheme == Scheme::Signed { Value::default() } else { proof.array()? };
        let (covered, tag) = bytes.split_at(bytes.len() - proof.0.len());
        let addresses = addresses(fragment);
        Some(Claim { position, value, request, scheme, addresses, covered, tag })
    }

    /// Step 13.
    pub fn has_valid_tag(&self, anchor: &Anchor) -> bool {
        let parts = [&self.addresses[..], self.covered];
        let nonce = Nonce { number: self.position.index, control: self.covered[0] };
        match self.scheme {
            Scheme::Sab(mac) => anchor.key.verifies(mac, nonce, &parts, self.tag),
            Scheme::Signed => VerifyingKey::from_bytes(&anchor.key.0)
                .and_then(|key| {
                    key.verify_strict(&parts.concat(), &Signature::from_slice(self.tag)?)
                })
                .is_ok(),
        }
    }

    /// Step 14. The caller has bounded the distance.
    pub fn leads_to(&self, anchor: &Anchor) -> bool {
        let steps = self.position.index..anchor.position.index;
        self.scheme == Scheme::Signed
            || steps.fold(self.value, |value, _| crypto::hash(&value)) == anchor.value
    }
}

fn addresses(fragment: &Fragment) -> [u8; 4] {
    (u32::from(fragment.destination) << 16 | u32::from(fragment.source)).to_le_bytes()
}
