//! The keys in use, and the sealing and opening of frames with them.

use std::sync::Arc;

use arc_swap::{ArcSwap, ArcSwapOption};
use baywall_common::frame::ethertype;
use baywall_common::{Cause, Nanos, Reason as Fast};
use foldhash::HashMap;

use super::{ADDRESSES_LEN, MAX_CLEAR_TAGS, Reason, ReceiveKey, SendKey, VLAN_TAG_LEN, sci_of};
use crate::policy::Protect;
use crate::wire::mac::Mac;
use crate::wire::macsec::{ICV_LEN, SECTAG_LEN, Sci, Sealed, SecTag};

/// Shared by all workers. Sealing and opening take no lock and allocate nothing.
#[derive(Default)]
pub struct Keyring {
    sending: ArcSwapOption<SendKey>,
    receiving: ArcSwap<HashMap<Sci, Arc<[Arc<ReceiveKey>]>>>,
}

/// A frame that was authentic and fresh.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Opened {
    /// The length of the original frame.
    len: usize,
    /// The [`address_of`](super::address_of) the peer that sealed it.
    pub sender: Mac,
    pub protect: Protect,
}

impl Opened {
    /// The original frame, in the buffer that [`Keyring::open`] was given.
    pub fn frame(self, out: &[u8]) -> &[u8] {
        &out[SECTAG_LEN..][..self.len]
    }
}

impl Keyring {
    /// Writes the sealed form of `frame` to `out`, and returns its length.
    pub fn seal(&self, frame: &[u8], protect: Protect, out: &mut [u8]) -> Result<usize, Cause> {
        let encrypted = match protect {
            Protect::None => return Err(Reason::WrongMode.into()),
            Protect::Gmac => false,
            Protect::Gcm => true,
        };
        let (addresses, data) = frame
            .split_at_checked(ADDRESSES_LEN)
            .filter(|(_, data)| data.len() >= 2)
            .ok_or(Fast::Short)?;
        let tags_len = vlan_tags_len(data);
        let len = tags_len + HEADER_LEN + data.len() + ICV_LEN;
        let out = out.get_mut(..len).ok_or(Fast::TooLong)?;

        let key = self.sending.load();
        let key = key.as_ref().ok_or(Reason::NoKey)?;
        let pn = key.take_pn().ok_or(Reason::NoKey)?;
        let tag = SecTag { encrypted, an: key.an, pn, sci: key.sci };

        // The cipher wants the addresses next to the SecTAG, so the clear tags go in afterwards.
        let (body, icv) = out[tags_len..].split_at_mut(HEADER_LEN + data.len());
        let (clear, secret) = lay_out(body, addresses, &tag.to_bytes(data.len()), data, encrypted);
        icv.copy_from_slice(&key.gcm.seal(&tag.nonce(), clear, secret).ok_or(Fast::TooLong)?);
        out[..ADDRESSES_LEN + tags_len].copy_from_slice(&frame[..ADDRESSES_LEN + tags_len]);
        Ok(len)
    }

    /// Opens `frame` in `out`, which must be as long. The MACsec EtherType is at `sectag_at`,
    /// behind any clear tags.
    pub fn open(
        &self,
        frame: &[u8],
        sectag_at: usize,
        now: Nanos,
        out: &mut [u8],
    ) -> Result<Opened, Cause> {
        let (header, rest) = frame.split_at_checked(sectag_at).ok_or(Fast::LinkMalformed)?;
        let addresses = header.get(..ADDRESSES_LEN).ok_or(Fast::LinkMalformed)?;
        let whole = self.open_exact(addresses, rest, now, out);
        // An ICV can end like a PRP trailer too, so only the cipher can tell which it is.
        if whole == Err(Reason::BadTag.into()) && rest.ends_with(&PRP_SUFFIX) {
            let trimmed = &rest[..rest.len() - PRP_TRAILER_LEN];
            if Sealed::parse(trimmed).is_ok() {
                return self.open_exact(addresses, trimmed, now, out);
            }
        }
        whole
    }

    /// Seals with this key from now on, or with none.
    pub fn send_with(&self, key: Option<Arc<SendKey>>) {
        self.sending.store(key);
    }

    /// Makes `sender` known, and replaces its keys. They are tried in order.
    pub fn receive_from(&self, sender: Mac, keys: Arc<[Arc<ReceiveKey>]>) {
        self.receiving.rcu(|senders| {
            let mut senders = HashMap::clone(senders);
            senders.insert(sci_of(sender), keys.clone());
            senders
        });
    }

    pub fn forget(&self, sender: Mac) {
        self.receiving.rcu(|senders| {
            let mut senders = HashMap::clone(senders);
            senders.remove(&sci_of(sender));
            senders
        });
    }

    fn open_exact(
        &self,
        addresses: &[u8],
        rest: &[u8],
        now: Nanos,
        out: &mut [u8],
    ) -> Result<Opened, Cause> {
        let Sealed { tag, tag_bytes, data, icv } = Sealed::parse(rest)?;
        let body = out.get_mut(..HEADER_LEN + data.len()).ok_or(Fast::TooLong)?;
        let senders = self.receiving.load();
        let keys = senders.get(&tag.sci).ok_or(Fast::UnknownSender)?;

        let mut refusal = Reason::UnknownKey;
        for key in keys.iter().filter(|key| key.an == tag.an) {
            let (clear, secret) = lay_out(body, addresses, tag_bytes, data, tag.encrypted);
            if !key.gcm.open(&tag.nonce(), clear, secret, icv) {
                refusal = Reason::BadTag;
                continue;
            }
            key.accept(tag.pn, now)?;
            // The addresses move up to the data, which is less to copy.
            body[SECTAG_LEN..HEADER_LEN].copy_from_slice(addresses);
            let [sender @ .., _, _] = tag.sci;
            let protect = if tag.encrypted { Protect::Gcm } else { Protect::Gmac };
            return Ok(Opened { len: ADDRESSES_LEN + data.len(), sender: Mac(sender), protect });
        }
        Err(refusal.into())
    }
}

const HEADER_LEN: usize = ADDRESSES_LEN + SECTAG_LEN;
/// The redundancy control trailer of IEC 62439-3, and its last two bytes.
const PRP_TRAILER_LEN: usize = 6;
const PRP_SUFFIX: [u8; 2] = [0x88, 0xfb];

/// Fills `body`, and splits it into the associated data and the part that is encrypted.
fn lay_out<'a>(
    body: &'a mut [u8],
    addresses: &[u8],
    tag: &[u8; SECTAG_LEN],
    data: &[u8],
    encrypted: bool,
) -> (&'a mut [u8], &'a mut [u8]) {
    body[..ADDRESSES_LEN].copy_from_slice(addresses);
    body[ADDRESSES_LEN..HEADER_LEN].copy_from_slice(tag);
    body[HEADER_LEN..].copy_from_slice(data);
    body.split_at_mut(if encrypted { HEADER_LEN } else { body.len() })
}

/// The length of the VLAN tags, two at most, with which `data` begins.
fn vlan_tags_len(data: &[u8]) -> usize {
    let tags = data.as_chunks::<VLAN_TAG_LEN>().0.iter().take(MAX_CLEAR_TAGS);
    let is_vlan = |&&[high, low, ..]: &&[u8; VLAN_TAG_LEN]| {
        matches!(u16::from_be_bytes([high, low]), ethertype::VLAN | ethertype::SERVICE_VLAN)
    };
    tags.take_while(is_vlan).count() * VLAN_TAG_LEN
}
