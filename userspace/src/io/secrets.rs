//! Key files, and the kernel's random numbers.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, ensure};
use zeroize::Zeroizing;

use crate::keys::{Entropy, PeerKeys, SharedKey};
use crate::policy::{Peer, Policy};

/// `getrandom(2)`, which waits until the kernel's generator has been seeded.
pub struct OsEntropy;

impl Entropy for OsEntropy {
    fn fill(&mut self, bytes: &mut [u8]) {
        // Going on without randomness would repeat keys and nonces.
        getrandom::fill(bytes).expect("the kernel gives no random numbers");
    }
}

/// The shared keys of `policy.peers`, in order.
pub fn load_peer_keys(policy: &Policy) -> anyhow::Result<Vec<PeerKeys>> {
    policy.peers.iter().map(load_keys_of).collect()
}

/// The shared keys of one peer. An error names the setting, the file and the peer.
pub fn load_keys_of(peer: &Peer) -> anyhow::Result<PeerKeys> {
    let load = |setting: &str, path: &Path| {
        read_key(path)
            .with_context(|| format!("{setting} {} of peer {}", path.display(), peer.name))
    };
    let current = load("key_file", &peer.key_file)?;
    let previous = peer.previous_key_file.as_ref().map(|path| load("previous_key_file", path));
    Ok(PeerKeys { current, previous: previous.transpose()? })
}

/// Creates an empty file that only its owner can read. Fails if the name is taken, even by a
/// dangling link.
pub fn create_key_file(path: &Path) -> io::Result<File> {
    File::options().write(true).create_new(true).mode(0o600).open(path)
}

/// Writes a key to a file from [`create_key_file`], through to the disk. On failure the file is
/// removed.
pub fn write_key(mut file: File, path: &Path, key: &SharedKey) -> io::Result<()> {
    if let Err(error) = file.write_all(&key.to_text()).and_then(|()| file.sync_all()) {
        fs::remove_file(path).ok();
        return Err(error);
    }
    // Not every folder that takes a new file can be opened or synced.
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    File::open(folder.unwrap_or(Path::new("."))).and_then(|folder| folder.sync_all()).ok();
    Ok(())
}

const MAX_FILE_LEN: usize = 1024;

fn read_key(path: &Path) -> anyhow::Result<SharedKey> {
    // Without O_NONBLOCK, opening a FIFO would wait for a writer.
    let mut file = match File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            anyhow::bail!("no such file; copy it from the peer, or make it with `baywall keygen`")
        }
        other => other?,
    };
    let metadata = file.metadata()?;
    ensure!(metadata.is_file(), "it is not a regular file");
    ensure!(
        metadata.mode() & 0o066 == 0,
        "other users can read or change it (mode {:04o}); run `chmod 600 {}`",
        metadata.mode() & 0o7777,
        path.display()
    );
    ensure!(
        metadata.len() <= MAX_FILE_LEN as u64,
        "it is too long for a key file from `baywall keygen`"
    );
    let mut text = Zeroizing::new(vec![0; metadata.len() as usize]);
    file.read_exact(&mut text)?;
    SharedKey::from_text(&text)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn a_new_key_file_is_private_readable_and_never_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let (path, key) = (folder.path().join("a.key"), SharedKey::generate(&mut OsEntropy));
        write_key(create_key_file(&path).unwrap(), &path, &key).unwrap();
        assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o600);
        assert_eq!(create_key_file(&path).unwrap_err().kind(), io::ErrorKind::AlreadyExists);
        assert_eq!(read_key(&path).unwrap(), key);
        assert_ne!(SharedKey::generate(&mut OsEntropy), key);

        for mode in [0o640, 0o604, 0o620] {
            fs::set_permissions(&path, fs::Permissions::from_mode(mode)).unwrap();
            assert!(read_key(&path).unwrap_err().to_string().contains("chmod 600"));
        }
    }

    #[test]
    fn what_is_no_key_file_is_named() {
        let folder = tempfile::tempdir().unwrap();
        let error = |path: &Path| read_key(path).unwrap_err().to_string();
        let path = folder.path().join("a.key");
        assert!(error(&path).contains("no such file"));
        assert!(error(folder.path()).contains("not a regular file"));
        create_key_file(&path).unwrap().set_len(1 << 20).unwrap();
        assert!(error(&path).contains("too long"));
    }
}
