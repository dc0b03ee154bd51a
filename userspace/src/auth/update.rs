//! What the messages of a key update hold (figure 3, steps 3 to 9).

use zeroize::Zeroizing;

use super::Reason;
use super::chain::Anchor;
use super::crypto::{Key, Nonce};
use super::objects::{Message, Reader, VERSION};
use super::terms::{Terms, UpdateKey};
use crate::policy::MacAlgorithm;

/// A key change carries the chain in use and the one after it.
pub const MAX_ANCHORS: usize = 2;

/// The challenge data of a key status.
#[derive(Clone, Copy, Hash)]
pub struct Challenge {
    /// The milliseconds for which the verifier has remembered what it let through.
    pub age: u32,
    pub nonce: [u8; 16],
}

/// What a key change wraps.
#[derive(Clone, Hash)]
pub struct Grant {
    /// The seconds for which the verifier may use it.
    pub life: u32,
    /// Authenticates requests.
    pub control: Key,
    /// Confirms the key change.
    pub monitor: Key,
    pub anchors: Vec<Anchor>,
}

impl Challenge {
    pub fn parse(data: &[u8]) -> Option<Challenge> {
        let mut reader = Reader(data.strip_prefix(&[VERSION])?);
        Some(Challenge { age: reader.u32()?, nonce: reader.array()? })
            .filter(|_| reader.0.is_empty())
    }

    pub fn to_bytes(self) -> Vec<u8> {
        [&[VERSION][..], &self.age.to_le_bytes(), &self.nonce].concat()
    }
}

impl Grant {
    /// The paper's KC. Its tag covers the challenge, and all of the fragment before the tag.
    pub fn seal(
        &self,
        terms: &Terms,
        key: &UpdateKey,
        number: u32,
        challenge: Challenge,
    ) -> Vec<u8> {
        // Sized once, so that growing leaves no key behind in freed memory.
        let mut plain = Zeroizing::new(Vec::with_capacity(MAX_GRANT_LEN));
        plain.extend(terms.summary().into_iter().chain(self.life.to_le_bytes()));
        plain.extend(self.control.0.iter().chain(&*self.monitor.0));
        self.anchors.iter().for_each(|anchor| anchor.write(&mut plain));
        let data = [key.wrap.wrap(&plain), vec![0; TAG_LEN]].concat();
        let mut bytes = Message::Change { number, user: terms.user(), data: &data }.to_bytes(0);
        bytes.truncate(bytes.len() - TAG_LEN);
        let tag = key.tag.tag(TAG, Nonce::of(0), &[&challenge.to_bytes(), &bytes]);
        [bytes, tag].concat()
    }

    /// Opens the `data` with which `fragment` ends, and says which update key it was under.
    pub fn open<'a>(
        terms: &'a Terms,
        challenge: Challenge,
        fragment: &[u8],
        data: &[u8],
    ) -> Result<(Grant, &'a UpdateKey), Reason> {
        let (wrapped, tag) = data.split_last_chunk::<TAG_LEN>().ok_or(Reason::Malformed)?;
        let covered = [&challenge.to_bytes(), &fragment[..fragment.len() - TAG_LEN]];
        let mut keys = terms.verifying.iter();
        let key = keys.find(|key| key.tag.verifies(TAG, Nonce::of(0), &covered, tag));
        let key = key.ok_or(Reason::WrongKey)?;
        let plain = key.wrap.unwrap(wrapped).ok_or(Reason::WrongKey)?;
        let fields = plain.strip_prefix(&terms.summary()).ok_or(Reason::Mismatch)?;
        Ok((Grant::read(Reader(fields)).ok_or(Reason::Malformed)?, key))
    }

    /// The tag of the paper's KSC, which proves that this key change was taken.
    pub fn confirmation(&self, terms: &Terms, change: &[u8]) -> Vec<u8> {
        self.monitor.tag(terms.mac(), Nonce::of(0), &[change])
    }

    fn read(mut reader: Reader<'_>) -> Option<Grant> {
        let life = reader.u32()?;
        let (control, monitor) = (Key::new(reader.array()?), Key::new(reader.array()?));
        let mut anchors = Vec::with_capacity(MAX_ANCHORS);
        while !reader.0.is_empty() && anchors.len() < MAX_ANCHORS {
            anchors.push(Anchor::read(&mut reader)?);
        }
        reader.0.is_empty().then_some(Grant { life, control, monitor, anchors })
    }
}

/// Whatever the link's `mac`: an update key lives too long for GMAC's nonces.
const TAG: MacAlgorithm = MacAlgorithm::HmacSha256;
const TAG_LEN: usize = TAG.tag_len();
/// The summary, the life, two keys and the anchors.
const MAX_GRANT_LEN: usize = 4 + 4 + 2 * 32 + MAX_ANCHORS * Anchor::LEN;
