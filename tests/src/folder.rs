//! A test's own files.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use tempfile::TempDir;

use crate::capture;
use crate::frames::Frame;

/// A temporary folder, removed when dropped. Paths are strings, to go straight on a command line.
pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Folder {
        // Whatever the umask: baywall refuses a run folder that its group can write to.
        let mode = fs::Permissions::from_mode(0o755);
        let folder = tempfile::Builder::new().prefix("bwt-").permissions(mode).tempdir();
        Folder(folder.expect("a temporary folder"))
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    /// Writes a file and returns its path.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        let path = self.path(name);
        fs::write(&path, contents).expect("the folder is writable");
        path
    }

    /// Writes a capture of `rate` frames a second and returns its path.
    pub fn write_capture(&self, name: &str, frames: &[Frame], rate: u32) -> String {
        let path = self.path(name);
        capture::write(&path, frames, Duration::from_secs(1) / rate);
        path
    }
}

impl Default for Folder {
    fn default() -> Folder {
        Folder::new()
    }
}
