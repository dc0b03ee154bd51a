//! The primitives of DNP3 Secure Authentication: three MACs, SHA-256 and AES key wrap.

use std::hash::{Hash, Hasher};

use aes_gcm::{AeadInOut, Aes256Gcm};
use aes_kw::KwAes256;
use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::keys::Entropy;
use crate::policy::MacAlgorithm;

/// The standard's code for AES-256 key wrap.
pub const WRAP_CODE: u8 = 2;

#[derive(Clone)]
pub struct Key(pub Zeroizing<[u8; 32]>);

/// A value of a hash chain.
pub type Value = [u8; 32];

/// AES-GMAC's nonce. No key tags two different messages under the same one.
#[derive(Clone, Copy)]
pub struct Nonce {
    pub number: u32,
    /// Tells apart the copies of a broadcast, which share an index.
    pub control: u8,
}

impl Key {
    pub fn new(bytes: [u8; 32]) -> Key {
        Key(Zeroizing::new(bytes))
    }

    pub fn random(entropy: &mut dyn Entropy) -> Key {
        let mut key = Key::new([0; 32]);
        entropy.fill(&mut *key.0);
        key
    }

    /// The MAC of the parts, joined.
    pub fn tag(&self, mac: MacAlgorithm, nonce: Nonce, parts: &[&[u8]]) -> Vec<u8> {
        #[cfg(any(test, feature = "internals"))]
        work::count(|work| work.macs += 1);
        let mut tag = match mac {
            MacAlgorithm::HmacSha256 => self.hmac::<Hmac<Sha256>>(parts),
            MacAlgorithm::HmacSha1 => self.hmac::<Hmac<Sha1>>(parts),
            MacAlgorithm::AesGmac => self.gmac(nonce, &parts.concat()),
        };
        tag.truncate(mac.tag_len());
        tag
    }

    pub fn verifies(&self, mac: MacAlgorithm, nonce: Nonce, parts: &[&[u8]], tag: &[u8]) -> bool {
        self.tag(mac, nonce, parts).ct_eq(tag).into()
    }

    /// RFC 3394. The length of `plain` is a multiple of 8.
    pub fn wrap(&self, plain: &[u8]) -> Vec<u8> {
        let mut wrapped = vec![0; plain.len() + aes_kw::IV_LEN];
        KwAes256::new((&*self.0).into()).wrap_key(plain, &mut wrapped).expect("whole semiblocks");
        wrapped
    }

    pub fn unwrap(&self, wrapped: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let mut plain = Zeroizing::new(vec![0; wrapped.len().checked_sub(aes_kw::IV_LEN)?]);
        KwAes256::new((&*self.0).into()).unwrap_key(wrapped, &mut plain).ok()?;
        Some(plain)
    }

    fn hmac<M: Mac + KeyInit>(&self, parts: &[&[u8]]) -> Vec<u8> {
        let mac = M::new_from_slice(&*self.0).expect("HMAC takes a key of any length");
        parts.iter().fold(mac, M::chain_update).finalize().into_bytes().to_vec()
    }

    fn gmac(&self, nonce: Nonce, message: &[u8]) -> Vec<u8> {
        let mut iv = [0; 12];
        iv[7] = nonce.control;
        iv[8..].copy_from_slice(&nonce.number.to_le_bytes());
        let cipher = Aes256Gcm::new((&*self.0).into());
        let tag = cipher.encrypt_inout_detached(&iv.into(), message, (&mut [][..]).into());
        tag.expect("a fragment is far below GCM's length limit").to_vec()
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Key) -> bool {
        self.0.ct_eq(&*other.0).into()
    }
}

/// The model checker tells states apart by their hashes.
impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl Nonce {
    pub const fn of(number: u32) -> Nonce {
        Nonce { number, control: 0 }
    }
}

impl MacAlgorithm {
    /// The standard's code for it, with the tag length that it sets for networks.
    pub(super) const fn code(self) -> u8 {
        match self {
            MacAlgorithm::HmacSha1 => 2,
            MacAlgorithm::HmacSha256 => 4,
            MacAlgorithm::AesGmac => 6,
        }
    }

    pub(super) const fn tag_len(self) -> usize {
        match self {
            MacAlgorithm::HmacSha1 => 10,
            MacAlgorithm::HmacSha256 => 16,
            MacAlgorithm::AesGmac => 12,
        }
    }
}

/// The paper's H: the next value along a chain.
pub fn hash(value: &Value) -> Value {
    #[cfg(any(test, feature = "internals"))]
    work::count(|work| work.hashes += 1);
    Sha256::digest(value).into()
}

/// Counts this thread's operations, for the tests and benchmarks of cost.
#[cfg(any(test, feature = "internals"))]
pub mod work {
    use std::cell::Cell;

    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Work {
        pub macs: u64,
        pub hashes: u64,
    }

    pub fn of(job: impl FnOnce()) -> Work {
        DONE.take();
        job();
        DONE.take()
    }

    pub(super) fn count(add: impl FnOnce(&mut Work)) {
        let mut work = DONE.get();
        add(&mut work);
        DONE.set(work);
    }

    thread_local!(static DONE: Cell<Work> = Cell::default());
}
