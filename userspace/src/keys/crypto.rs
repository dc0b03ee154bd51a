//! The primitives of key agreement: HKDF-SHA-256, AES-256-GCM and a source of randomness.

use hkdf::Hkdf;
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::link::{Gcm, KeyBytes};

/// A source of unpredictable bytes. Every key and nonce depends on it.
pub trait Entropy {
    fn fill(&mut self, bytes: &mut [u8]);
}

pub type Secret = Zeroizing<[u8; 32]>;

pub const TAG_LEN: usize = 16;

pub fn random<const N: usize>(entropy: &mut dyn Entropy) -> [u8; N] {
    let mut bytes = [0; N];
    entropy.fill(&mut bytes);
    bytes
}

pub fn random_secret<const N: usize>(entropy: &mut dyn Entropy) -> Zeroizing<[u8; N]> {
    let mut bytes = Zeroizing::new([0; N]);
    entropy.fill(&mut *bytes);
    bytes
}

/// SHA-256 of the parts, joined.
pub fn hash(parts: &[&[u8]]) -> [u8; 32] {
    parts.iter().fold(Sha256::new(), Sha256::chain_update).finalize().into()
}

/// HKDF-SHA-256, with the parts of `info` joined.
pub fn derive(salt: &[u8], secret: &[u8], info: &[&[u8]]) -> Secret {
    let mut key = Secret::default();
    Hkdf::<Sha256>::new(Some(salt), secret)
        .expand_multi_info(info, &mut *key)
        .expect("HKDF can give 32 bytes");
    key
}

/// AES-256-GCM with a counter for a nonce. The caller uses each number once.
pub struct Aead(Gcm);

impl Aead {
    pub fn new(key: &Secret) -> Self {
        Aead(Gcm::new(&KeyBytes::Aes256(key.clone())))
    }

    /// Returns `prefix`, then the parts of `plain` encrypted, then the tag.
    pub fn seal(&self, number: u64, bound: &[u8], prefix: &[u8], plain: &[&[u8]]) -> Vec<u8> {
        // Sized once, so that growing leaves no plaintext behind in freed memory.
        let plain_len: usize = plain.iter().map(|part| part.len()).sum();
        let mut sealed = Vec::with_capacity(prefix.len() + plain_len + TAG_LEN);
        sealed.extend_from_slice(prefix);
        plain.iter().for_each(|part| sealed.extend_from_slice(part));
        let tag = self.0.seal(&nonce(number), bound, &mut sealed[prefix.len()..]);
        sealed.extend(tag.expect("a message is far below GCM's length limit"));
        sealed
    }

    pub fn open(&self, number: u64, bound: &[u8], sealed: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let (secret, tag) = sealed.split_last_chunk::<TAG_LEN>()?;
        let mut plain = Zeroizing::new(secret.to_vec());
        self.0.open(&nonce(number), bound, &mut plain, tag).then_some(plain)
    }
}

fn nonce(number: u64) -> [u8; 12] {
    let mut nonce = [0; 12];
    nonce[4..].copy_from_slice(&number.to_be_bytes());
    nonce
}
