//! GCM-AES-128 and GCM-AES-256 behind one type.

use aes_gcm::{AeadInOut, Aes128Gcm, Aes256Gcm, KeyInit};
use zeroize::Zeroizing;

use crate::wire::macsec::ICV_LEN;

/// A sender's key. Its length chooses the cipher.
#[derive(Clone)]
pub enum KeyBytes {
    Aes128(Zeroizing<[u8; 16]>),
    Aes256(Zeroizing<[u8; 32]>),
}

impl KeyBytes {
    /// `None` unless there are 16 or 32 bytes.
    pub fn new(bytes: &[u8]) -> Option<Self> {
        match bytes.len() {
            16 => Some(Self::Aes128(Zeroizing::new(bytes.try_into().ok()?))),
            _ => Some(Self::Aes256(Zeroizing::new(bytes.try_into().ok()?))),
        }
    }

    pub fn as_slice(&self) -> &[u8] {
        match self {
            Self::Aes128(bytes) => &bytes[..],
            Self::Aes256(bytes) => &bytes[..],
        }
    }
}

/// An expanded key, which `aes-gcm` zeroizes when it is dropped.
pub enum Gcm {
    Aes128(Box<Aes128Gcm>),
    Aes256(Box<Aes256Gcm>),
}

impl Gcm {
    pub fn new(key: &KeyBytes) -> Self {
        match key {
            KeyBytes::Aes128(key) => Self::Aes128(Box::new(Aes128Gcm::new((&**key).into()))),
            KeyBytes::Aes256(key) => Self::Aes256(Box::new(Aes256Gcm::new((&**key).into()))),
        }
    }

    /// Encrypts `secret` in place and returns the ICV. `None` only beyond GCM's 64 GiB limit.
    pub fn seal(&self, nonce: &[u8; 12], clear: &[u8], secret: &mut [u8]) -> Option<[u8; ICV_LEN]> {
        // The tag of an empty message depends on the key and the nonce alone.
        #[cfg(test)]
        crate::keys::testing::nonces::witness(|| self.encrypt(nonce, &[], &mut []));
        self.encrypt(nonce, clear, secret)
    }

    /// Decrypts `secret` in place if the ICV is right.
    pub fn open(
        &self,
        nonce: &[u8; 12],
        clear: &[u8],
        secret: &mut [u8],
        icv: &[u8; ICV_LEN],
    ) -> bool {
        let (nonce, icv) = (nonce.into(), icv.into());
        match self {
            Self::Aes128(gcm) => gcm.decrypt_inout_detached(nonce, clear, secret.into(), icv),
            Self::Aes256(gcm) => gcm.decrypt_inout_detached(nonce, clear, secret.into(), icv),
        }
        .is_ok()
    }

    fn encrypt(&self, nonce: &[u8; 12], clear: &[u8], secret: &mut [u8]) -> Option<[u8; ICV_LEN]> {
        let icv = match self {
            Self::Aes128(gcm) => gcm.encrypt_inout_detached(nonce.into(), clear, secret.into()),
            Self::Aes256(gcm) => gcm.encrypt_inout_detached(nonce.into(), clear, secret.into()),
        };
        icv.ok().map(Into::into)
    }
}
