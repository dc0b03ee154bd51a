//! GCM-AES-128 and GCM-AES-256 behind one type.

#[cfg_attr(feature = "aws-lc", path = "cipher/aws_lc.rs")]
#[cfg_attr(not(feature = "aws-lc"), path = "cipher/aes_gcm.rs")]
mod backend;

use zeroize::Zeroizing;

use self::backend::Expanded;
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

/// An expanded key, which is zeroized when it is dropped.
pub struct Gcm(Expanded);

impl Gcm {
    pub fn new(key: &KeyBytes) -> Self {
        Gcm(Expanded::new(key))
    }

    /// Encrypts `secret` in place and returns the ICV. `None` only beyond GCM's 64 GiB limit.
    pub fn seal(&self, nonce: &[u8; 12], clear: &[u8], secret: &mut [u8]) -> Option<[u8; ICV_LEN]> {
        // The tag of an empty message depends on the key and the nonce alone.
        #[cfg(test)]
        crate::keys::testing::nonces::witness(|| self.0.encrypt(nonce, &[], &mut []));
        self.0.encrypt(nonce, clear, secret)
    }

    /// Decrypts `secret` in place if the ICV is right. If it is wrong, `secret` may be spoilt.
    pub fn open(
        &self,
        nonce: &[u8; 12],
        clear: &[u8],
        secret: &mut [u8],
        icv: &[u8; ICV_LEN],
    ) -> bool {
        self.0.decrypt(nonce, clear, secret, icv)
    }
}
