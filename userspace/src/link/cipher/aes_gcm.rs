//! GCM by the `aes-gcm` crate.

use aes_gcm::{AeadInOut, Aes128Gcm, Aes256Gcm, KeyInit};

use super::{ICV_LEN, KeyBytes};

pub enum Expanded {
    Aes128(Box<Aes128Gcm>),
    Aes256(Box<Aes256Gcm>),
}

impl Expanded {
    pub fn new(key: &KeyBytes) -> Self {
        match key {
            KeyBytes::Aes128(key) => Self::Aes128(Box::new(Aes128Gcm::new((&**key).into()))),
            KeyBytes::Aes256(key) => Self::Aes256(Box::new(Aes256Gcm::new((&**key).into()))),
        }
    }

    pub fn encrypt(
        &self,
        nonce: &[u8; 12],
        clear: &[u8],
        secret: &mut [u8],
    ) -> Option<[u8; ICV_LEN]> {
        let icv = match self {
            Self::Aes128(gcm) => gcm.encrypt_inout_detached(nonce.into(), clear, secret.into()),
            Self::Aes256(gcm) => gcm.encrypt_inout_detached(nonce.into(), clear, secret.into()),
        };
        icv.ok().map(Into::into)
    }

    pub fn decrypt(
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
}
